PLAIN = {}
