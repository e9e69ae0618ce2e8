"""The web server: the page, the public API, metrics and map tiles."""
