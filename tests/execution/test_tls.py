"""One TLS socket's failure stays its own. Only recent versions of OpenSSL need our help in that."""

import socket
import ssl
from contextlib import ExitStack, suppress

import pytest
from support import posix_only

from mimc_dist.execution.clusters.credentials import Credentials
from mimc_dist.execution.clusters.tls import isolate_tls_errors


def connected(stack, security):
    contexts = security.get_listen_args("scheduler"), security.get_connection_args("client")
    ends = [
        stack.enter_context(
            context["ssl_context"].wrap_socket(end, is_server, do_handshake_on_connect=False)
        )
        for context, end, is_server in zip(
            contexts, socket.socketpair(), (True, False), strict=True
        )
    ]
    for end in 4 * ends:
        end.setblocking(False)
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return ends


@posix_only
def test_a_broken_pipe_is_not_raised_again_on_a_healthy_socket():
    isolate_tls_errors()
    with ExitStack() as stack:
        security = Credentials.new().security()
        (server, client), (broken, gone) = connected(stack, security), connected(stack, security)
        gone.close()
        with pytest.raises((BrokenPipeError, ssl.SSLEOFError)):
            broken.send(b"anyone?")
        with pytest.raises(ssl.SSLWantReadError):
            server.recv(1)
        client.send(b"!")
        assert server.recv(1) == b"!"
