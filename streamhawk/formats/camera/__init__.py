"""Event cameras: their files, arrays and UDP packets, with the sensor cut into tiles."""

from streamhawk.formats.camera.arrays import from_array, is_event_array
from streamhawk.formats.camera.files import is_camera, open_camera
from streamhawk.formats.camera.packets import PACKET_LAYOUTS, PacketDecoder

__all__ = ["PACKET_LAYOUTS", "PacketDecoder", "from_array", "is_camera", "is_event_array", "open_camera"]
