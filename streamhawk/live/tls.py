"""TLS for the sources that connect, and the cause of a connection that failed."""

import socket
import ssl

from streamhawk.errors import InputError
from streamhawk.live.addresses import ConnectOptions

ASK_FOR_CERTIFICATE = "give a client certificate that it trusts, with --cert-file and --key-file"


def tls_context(options: ConnectOptions) -> ssl.SSLContext:
    """The server's certificate and name are always checked."""
    try:
        context = ssl.create_default_context(cafile=options.ca_file)
    except OSError as error:
        raise InputError(f"cannot use --ca-file {options.ca_file}: {error.strerror}") from None
    if options.cert_file is not None:
        try:
            context.load_cert_chain(options.cert_file, options.key_file, password="")
        except OSError as error:
            raise InputError(f"cannot use --cert-file {options.cert_file} and its key: {error.strerror}") from None
    return context


def refuses_certificate(error: BaseException | None) -> bool:
    """Whether this is the server's alert about ours. Before TLS 1.3, a missing one is just a failed handshake."""
    reason = str(getattr(error, "reason", "")) if isinstance(error, ssl.SSLError) else ""
    return "ALERT" in reason and any(word in reason for word in ("CERTIFICATE", "UNKNOWN_CA", "HANDSHAKE_FAILURE"))


def cause_of(error: BaseException) -> str:
    """Say in a few words why a connection failed. Libraries wrap the error of the socket in their own."""
    while not isinstance(error, OSError) and (inner := error.__cause__ or error.__context__):
        error = inner
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}): see --ca-file"
    if isinstance(error, ssl.SSLError):
        cure = ASK_FOR_CERTIFICATE if refuses_certificate(error) else "check that the port speaks TLS"
        return f"TLS failed ({error.reason}): {cure}"
    if isinstance(error, socket.gaierror):
        return f"the host name was not found ({error.strerror})"
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
