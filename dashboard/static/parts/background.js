// The map's background, as parts of a MapLibre style.

import { colour, root } from "./dom.js";

// How to draw a vector file's layers, by the names that Protomaps, OpenMapTiles and Shortbread use.
// Other layers are drawn as roads, except those that only hold labels.
const FILLS = [
  [/^(earth|land)$/, "land"],
  [/^(landcover|park|natural)$/, "park"],
  [/^(landuse|sites)$/, "building"],
  [/^(water|ocean|water_polygons)$/, "water"],
  [/^buildings?$/, "building"],
];
const WATERWAYS = /^(water|waterway|water_lines)$/;
const LABELS = /name|label|^pois?$|^places?$|housenumber|address/;

export function backgroundStyle(background) {
  const land = { id: "land", type: "background", paint: { "background-color": colour("land") } };
  if (!background) return { sources: {}, layers: [land] };
  const source = {
    tiles: [background.url.includes("://") ? background.url : root + background.url],
    minzoom: background.min_zoom ?? 0,
    maxzoom: background.max_zoom,
  };
  if (background.layers) {
    return { sources: { tiles: { type: "vector", ...source } }, layers: [land, ...vectorLayers(background.layers)] };
  }
  // Faded, so that the trips stand out from it.
  const image = { id: "image", type: "raster", source: "tiles", paint: { "raster-opacity": 0.55, "raster-saturation": -0.5 } };
  return { sources: { tiles: { type: "raster", tileSize: 256, ...source } }, layers: [land, image] };
}

function vectorLayers(names) {
  const layer = (name, type, geometry, paint) =>
    ({ id: `${type} ${name}`, type, source: "tiles", "source-layer": name, filter: ["==", "$type", geometry], paint });
  const fills = FILLS.flatMap(([pattern, shade]) =>
    names.filter((name) => pattern.test(name)).map((name) => layer(name, "fill", "Polygon", { "fill-color": colour(shade) })));
  const lines = names.filter((name) => !LABELS.test(name)).map((name) =>
    layer(name, "line", "LineString", {
      "line-color": colour(WATERWAYS.test(name) ? "water" : "road"),
      "line-width": ["interpolate", ["linear"], ["zoom"], 8, 0.5, 16, 2.5],
    }));
  return [...fills, ...lines];
}
