"""Read records whose fields have other names, places and units than ours."""
