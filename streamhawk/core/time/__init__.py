"""From the times that users give to an ordered stream: origin, order, resolution and ties."""
