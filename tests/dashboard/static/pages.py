"""Ways to read what the page has drawn."""

import json

MARKUP = '<script>alert(1)</script><img src=x onerror="alert(2)">/..#?&%20+🚗'


def tiles(page, view):
    return page.locator(f"#{view}-tiles .value")


def trace(page, chart, name):
    """The first of a chart's traces that has this name."""
    script = "([id, name]) => document.getElementById(id).data?.find(each => each.name === name)"
    return page.wait_for_function(script, arg=[f"{chart}-chart", name]).json_value()


def on_map(page, name, script):
    """Wait until a function of the MapLibre map gives something, and return that."""
    ready = f"document.getElementById('{name}-map').view?.map"
    waiting = f"() => {ready}?.loaded() && ({script})({ready})"
    return page.wait_for_function(waiting, polling=100).json_value()


def drawn_vehicles(page, at_least=1):
    """The position at which each vehicle's dot is rendered."""
    script = f"""map => {{
        const dots = map.queryRenderedFeatures({{layers: ['points']}})
            .filter(dot => dot.properties.id && dot.properties.shade !== 'amber');
        const found = dots.map(dot => [dot.properties.id, dot.geometry.coordinates]);
        return new Map(found).size >= {at_least} && JSON.stringify(Object.fromEntries(found));
    }}"""
    return json.loads(on_map(page, "live", script))
