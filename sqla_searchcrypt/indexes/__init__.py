"""The kinds of index: what each stores, and which conditions it answers or narrows."""
