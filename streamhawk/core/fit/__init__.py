"""From statistics to a model: the prior, the search over structures, and model reduction."""
