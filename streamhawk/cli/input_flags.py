"""The flags that say how to read a file or a feed, which ``fit`` and ``watch`` share."""

import argparse
import dataclasses

from streamhawk.formats.options import NANOSECONDS, POLARITIES, ReadOptions


def add_input_flags(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each field of ``ReadOptions``."""
    add = parser.add_argument_group("input", "What is not given is detected.").add_argument
    add("--time", metavar="COL", help="the column or field with the time")
    add("--time-format", metavar="CODES", help="how dates are spelled, such as '%%d/%%m/%%y %%H:%%M:%%S.%%f'")
    add("--year", type=int, metavar="YEAR", help="the year of the first row, for dates that name none")
    add("--unit", metavar="UNIT", help=f"the unit of numeric times: {', '.join(NANOSECONDS)}")
    add("--gaps", action="store_true", help="the numbers are gaps between events, and not their times")
    add("--count", metavar="COL", help="each row or message stands for this many events, spread over its interval")
    add("--key", metavar="COL", help="split into independent streams by this column or field")
    add("--channel", metavar="COL", help="make one network, with a channel for each value of this one")
    add("--mark", metavar="COL", help="the column or field with a number for each event, such as a magnitude")
    add("--where", action="append", metavar="FIELD=VALUE", help="keep only what matches; also != < <= > >=")
    add("--day-first", action="store_const", const=True, help="01/02 is 1 February")
    add("--month-first", action="store_const", const=False, dest="day_first", help="01/02 is January 2")
    add("--decimal", metavar="MARK", help="the decimal mark, '.' or ','")
    add("--timezone", metavar="ZONE", help="the zone of dates that name none, such as Europe/Paris")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1252")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--skip-bad-rows", action="store_true", help="count the bad rows of a file and go on")
    add = parser.add_argument_group("event cameras").add_argument
    add("--tiles", metavar="8x6", help="split the sensor into tiles, each a stream")
    add("--region", metavar="X,Y,W,H", help="keep only this part of the sensor")
    add("--polarity", choices=POLARITIES, default="both", help="keep one polarity, or split by it")
    add("--sensor", metavar="640x480", help="the sensor's size, where the data do not state it")
    add("--pixels", action="store_true", help="name hot, dead and flickering pixels; add --tiles for models too")
    add("--mask", metavar="FILE", help="leave out the pixels in this file of records from --pixels --json")


def read_options(args: argparse.Namespace) -> ReadOptions:
    """Return the input flags as the readers take them."""
    return ReadOptions(**{field.name: getattr(args, field.name) for field in dataclasses.fields(ReadOptions)})
