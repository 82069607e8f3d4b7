"""Messages to events.

A message is a bare time, an object with a time in one of its fields, or a JSON array of either. The field may be
nested, and may hold a batch of times. A message is taken or refused whole.
"""

from streamhawk.formats.messages.decoder import MessageDecoder, Reports
from streamhawk.formats.messages.fields import TOPIC
from streamhawk.formats.messages.parts import Part

__all__ = ["TOPIC", "MessageDecoder", "Part", "Reports"]
