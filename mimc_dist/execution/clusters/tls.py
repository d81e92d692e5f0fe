"""A workaround that keeps one TLS socket's failure from being raised on the others.

OpenSSL keeps one queue of errors for each thread. Recent versions leave a broken pipe in it, which
Python neither clears nor expects, and then reports for a healthy socket on the same event loop
(python/cpython issue 148594). A scheduler and its client share a loop, so every worker that closed
a connection would cut the run off from its own scheduler.
"""

import ssl
from collections.abc import Callable
from typing import Any


def _clearing_errors(operation: Callable[..., Any]) -> Callable[..., Any]:
    def call(socket: ssl.SSLSocket, *arguments: Any, **options: Any) -> Any:
        try:
            return operation(socket, *arguments, **options)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            raise
        except OSError:
            # Python has no call for ERR_clear_error, but makes it for each new connection.
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO(), server_side=True)
            raise

    return call


class _TlsSocket(ssl.SSLSocket):
    """A TLS socket that clears OpenSSL's queue of errors after each failure."""

    do_handshake = _clearing_errors(ssl.SSLSocket.do_handshake)
    read = _clearing_errors(ssl.SSLSocket.read)
    send = _clearing_errors(ssl.SSLSocket.send)


def isolate_tls_errors() -> None:
    """Keep a stale entry in OpenSSL's error queue from failing any TLS socket opened later."""
    if ssl.SSLContext.sslsocket_class is ssl.SSLSocket:
        ssl.SSLContext.sslsocket_class = _TlsSocket
