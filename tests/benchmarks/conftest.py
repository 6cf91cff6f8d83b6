# The benchmarks need the peers and run by `make bench`, so pytest must not import them.
collect_ignore_glob = ["*"]
