import os
import socket
import sys

import pytest

from drivers import LinkError, SerialLink
from tests.drivers.loopback import SERVER_LEAVES, refusing_port, serving

needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")


def test_half_a_line_is_kept_and_noise_is_survived():
    lines = []
    with serving((b"?", b"<Idle|MP"), (b"\x18", b"os>\r\n\xffok\r\n")) as port:
        link = SerialLink(f"socket://127.0.0.1:{port}", log=lines.append)
        assert link._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        link.write(b"?")
        assert link.read_line(0.05) is None
        link.write(b"\x18")
        assert [link.read_line(10), link.read_line(10), link.read_line(0)] == ["<Idle|MPos>", "\ufffdok", None]
        link.close()
        link.close()
    assert lines == ["> ?", r"> \x18", r"< <Idle|MPos>\r\n", r"< \xffok\r\n"]


def test_a_closed_peer_is_a_link_error():
    with serving((b"?", b""), SERVER_LEAVES) as port:
        link = SerialLink(f"socket://127.0.0.1:{port}")
        link.write(b"?")
        with pytest.raises(LinkError, match=f"Lost the link to socket://127.0.0.1:{port}"):
            link.read_line(10)
        link.close()
        with pytest.raises(LinkError):
            link.write(b"?")


def test_a_missing_port_is_named(tmp_path):
    with refusing_port() as port:
        for name in (str(tmp_path / "absent"), f"socket://127.0.0.1:{port}", "nonsense://"):
            with pytest.raises(LinkError, match="Check that the controller is on") as caught:
                SerialLink(name)
            assert name in str(caught.value)


def test_other_urls():
    link = SerialLink("loop://")
    link.write(b"one\r\ntwo\n")
    assert [link.read_line(0), link.read_line(0), link.read_line(0)] == ["one", "two", None]
    link.close()


@needs_pty
def test_a_pty_is_exclusive_and_its_loss_is_a_link_error():
    board, terminal = os.openpty()
    link = SerialLink(os.ttyname(terminal))
    with pytest.raises(LinkError, match="no other program"):
        SerialLink(os.ttyname(terminal))
    link.write(b"$I\n")
    assert os.read(board, 100) == b"$I\n"
    os.write(board, b"ok\r\n")
    assert link.read_line(10) == "ok"
    os.close(terminal)
    os.close(board)
    with pytest.raises(LinkError, match="Lost the link"):
        link.read_line(10)
    link.close()
