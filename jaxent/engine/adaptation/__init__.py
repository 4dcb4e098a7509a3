"""The warm-up: where the chains start, the rules that tune a kernel, and the schedule that calls them."""
