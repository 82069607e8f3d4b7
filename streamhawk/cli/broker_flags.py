"""The flags for MQTT and TLS that ``watch`` and ``simulate`` share."""

import argparse
import dataclasses
from pathlib import Path

from streamhawk.live.addresses import PASSWORD_VARIABLE, ConnectOptions


def add_broker_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("MQTT", f"The password comes from ${PASSWORD_VARIABLE} or a file.").add_argument
    add("--username", metavar="NAME", help="the user, if the URL names none")
    add("--password-file", type=Path, metavar="FILE", help="a file that holds the password")
    add("--ca-file", type=Path, metavar="FILE", help="authorities to trust for TLS (default: the system's)")
    add("--cert-file", type=Path, metavar="FILE", help="a client certificate for TLS")
    add("--key-file", type=Path, metavar="FILE", help="its private key, if that is a separate file")
    add("--mqtt-version", choices=("auto", "5", "3.1.1"), default="auto", help="auto tries 5 first")
    add("--qos", type=int, choices=(0, 1), default=1, help="1, the default, loses nothing")
    add("--client-id", metavar="ID", help="default: a random one, which --state keeps")
    add("--ws-path", default="/mqtt", metavar="PATH", help="the broker's path for mqtt+ws (default: /mqtt)")


def broker_options(args: argparse.Namespace) -> ConnectOptions:
    given = {field.name: getattr(args, field.name, None) for field in dataclasses.fields(ConnectOptions)}
    return ConnectOptions(**{name: value for name, value in given.items() if value is not None})
