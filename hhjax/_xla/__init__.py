"""All that steers the compiler: tracing, fusion, and the cache of programs."""
