"""Tables as people save them, and the series in them."""
