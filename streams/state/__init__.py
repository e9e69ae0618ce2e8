"""A partition's stored state: its keys, its cache, RocksDB and the changelog."""
