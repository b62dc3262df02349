"""What networks are made of: assemblies, groups, and the bases of connections and learners."""
