"""The health of an event camera's pixels.

``counting`` tallies each pixel's events, ``outliers`` compares the tallies with the neighbours' and the sensor's,
``traces`` keeps the events of the suspects, ``rhythm`` finds their frequencies, and ``check`` runs them on a stream.
"""
