import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest
import pyvisa
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers import LinkError, VisaLink
from drivers._visa_channel import Channel
from tests.drivers.loopback import CLIENT_LEAVES, SERVER_LEAVES, refusing_port, resource, serving

SHORT_S = 0.3


@pytest.fixture(params=["socket in view", "socket hidden"])
def either_backend(request, monkeypatch):
    """A vendor's VISA library hides its socket, so the link must manage on VISA calls alone."""
    if request.param == "socket hidden":
        monkeypatch.setattr(Channel, "_find_socket", lambda self: None)


def block(payload):
    length = str(len(payload)).encode()
    return b"#%d%s%s" % (len(length), length, payload)


def test_importing_drivers_leaves_pyvisa_and_pyserial_for_later():
    code = "import sys, drivers; print('pyvisa' in sys.modules, 'serial' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False", "False"]


def test_terminators_and_log(either_backend):
    lines = []
    with serving((b"A 1\n", b""), (b"A?\n", b"+1\r\n"), (b"D?\n", b"#14\n\r\n#\n")) as port:
        link = VisaLink(resource(port), log=lines.append)
        link.write("A 1")
        assert link.query("A?") == "+1"
        assert link.query_block("D?") == b"\n\r\n#"
        link.close()
    assert lines == ["> A 1", "> A?", "< +1", "> D?", "< block of 4 bytes"]


def test_a_failing_log_does_not_stop_traffic():
    with serving((b"A?\n", b"1\n")) as port:
        link = VisaLink(resource(port), log=lambda line: 1 / 0)
        assert link.query("A?") == "1"
        link.close()


def test_a_refused_port_is_named():
    with refusing_port() as port, pytest.raises(LinkError, match=rf"{port}::SOCKET.*Check that the instrument is on"):
        VisaLink(resource(port), timeout_s=SHORT_S).query("*IDN?")


@pytest.mark.parametrize(("name", "backend"), [("nonsense", "@py"), ("nonsense", "@absent")])
def test_a_bad_resource_or_backend_is_named(name, backend):
    with pytest.raises(LinkError, match=f"Cannot open {name}.*{backend}"):
        VisaLink(name, backend=backend).query("*IDN?")


def test_opening_has_a_timeout_and_its_bare_exception_is_wrapped(monkeypatch):
    def time_out(self, name, open_timeout):
        raise Exception(f"could not connect in {open_timeout} ms")

    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", time_out)
    with refusing_port() as port, pytest.raises(LinkError, match="could not connect in 4000 ms"):
        VisaLink(resource(port), timeout_s=4).query("*IDN?")


@pytest.mark.parametrize("timeout_s", [0, float("inf"), float("nan")])
def test_the_timeout_is_finite(timeout_s):
    with pytest.raises(LinkError, match="positive number"):
        VisaLink("unused", timeout_s=timeout_s)


def test_a_late_reply_answers_nothing(either_backend, monkeypatch):
    monkeypatch.setattr(pyvisa.resources.Resource, "clear", lambda self: pytest.fail("clear() can hang on a socket"))
    timed_out = threading.Event()

    def late(peer):
        timed_out.wait()
        peer.sendall(b"old\n")

    with serving((b"A?\n", late), CLIENT_LEAVES, (b"B?\n", b"new\n")) as port:
        link = VisaLink(resource(port), timeout_s=SHORT_S)
        with pytest.raises(LinkError, match=r'"A\?": no complete answer within 0.3 s'):
            link.query("A?")
        timed_out.set()
        assert link.query("B?", busy_s=10) == "new"
        link.close()


def test_an_endless_trickle_meets_the_deadline():
    def trickle(peer):
        while True:
            peer.sendall(b"1")
            time.sleep(0.01)

    with serving((b"A?\n", trickle)) as port, pytest.raises(LinkError, match="no complete answer"):
        VisaLink(resource(port), timeout_s=SHORT_S).query("A?")


def test_a_peer_that_never_reads_meets_the_deadline():
    with socket.create_server(("127.0.0.1", 0)) as deaf, pytest.raises(LinkError, match="no complete answer"):
        VisaLink(resource(deaf.getsockname()[1]), timeout_s=SHORT_S).write("A" * 50_000_000)


def test_a_closed_peer_is_not_taken_for_a_timeout_and_the_link_reopens():
    with serving((b"A?\n", b"hal"), SERVER_LEAVES, (b"B?\n", b"2\n")) as port:
        link = VisaLink(resource(port))
        with pytest.raises(LinkError, match="closed the connection"):
            link.query("A?")
        assert link.query("B?") == "2"
        link.close()


def test_a_second_reply_is_not_given_to_the_next_query():
    with serving((b"A?\n", b"1\n1\n")) as port:
        link = VisaLink(resource(port))
        assert link.query("A?") == "1"
        with pytest.raises(LinkError, match="unasked"):
            link.query("B?")


def test_nagle_is_off_and_keepalive_on():
    with serving((b"A?\n", b"1\n")) as port:
        link = VisaLink(resource(port))
        link.query("A?")
        assert link._channel._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        assert link._channel._socket.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        link.close()


@pytest.mark.parametrize("header", [b"#14", b"#9000000004", b"#0", b"#(4)"])
@pytest.mark.parametrize(("prompt", "late"), [(b"\n", b""), (b"\r\n", b""), (b"", b""), (b"", b"\n"), (b"\r", b"\n")])
def test_block_forms_leave_nothing_behind(either_backend, header, prompt, late):
    with serving((b"D?\n", header + b"a\nb\n" + prompt), (b"A?\n", late + b"1\n")) as port:
        link = VisaLink(resource(port))
        assert link.query_block("D?", size=4) == b"a\nb\n"
        assert link.query("A?") == "1"
        link.close()


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.lists(st.binary(max_size=40), min_size=1, max_size=4), st.sampled_from([b"", b"\n", b"\r\n"]))
def test_any_payloads_come_back_whole(payloads, terminator):
    with serving(*((b"D?\n", block(payload) + terminator) for payload in payloads)) as port:
        link = VisaLink(resource(port))
        assert [link.query_block("D?") for _ in payloads] == payloads
        link.close()


def test_a_block_of_megabytes(either_backend):
    payload = bytes(range(256)) * 16384
    with serving((b"D?\n", block(payload) + b"\n")) as port:
        link = VisaLink(resource(port))
        assert link.query_block("D?") == payload
        link.close()


@pytest.mark.parametrize(
    ("reply", "size", "complaint"),
    [
        (b"#18abc", 8, "no complete answer"),
        (b"#14abcd\n", 8, "4 bytes in place of 8"),
        (b"#0abcd\n", None, "unstated length"),
        (b"#0abcdef\n", 4, "more data follows"),
        (b"+1.0,+2.0\n", 8, "in place of a binary block"),
        (b"#x\n", 8, "as the length"),
        (b"#2-4abcd\n", None, "as the length"),
    ],
)
def test_bad_blocks(reply, size, complaint):
    with serving((b"D?\n", reply)) as port, pytest.raises(LinkError, match=complaint):
        VisaLink(resource(port), timeout_s=SHORT_S).query_block("D?", size=size)


def test_threads_get_their_own_replies():
    def echo(peer):
        with peer.makefile("rb") as lines:
            for line in lines:
                peer.sendall(line)

    questions = [f"Q{number}?" for number in range(400)]
    with serving((b"", echo)) as port, ThreadPoolExecutor(4) as pool:
        link = VisaLink(resource(port))
        assert list(pool.map(link.query, questions)) == questions
        link.close()


def test_closing_is_final_and_spares_other_links():
    with serving((b"A?\n", b"1\n")) as one, serving((b"A?\n", b"2\n"), (b"B?\n", b"3\n")) as two:
        first, second = VisaLink(resource(one)), VisaLink(resource(two))
        assert (first.query("A?"), second.query("A?")) == ("1", "2")
        first.close()
        assert second.query("B?") == "3"
        second.close()
        with pytest.raises(LinkError, match="has been closed"):
            first.query("A?")


class BusInstrument:
    """A pyvisa resource with END signalling, which keeps an unread reply across connections as GPIB does."""

    session = 0

    def __init__(self, replies):
        self.replies, self.output, self.visalib, self.stops_at_newline, self.slow = replies, b"", self, True, False

    def set_visa_attribute(self, attribute, value):
        if attribute != pyvisa.constants.ResourceAttribute.termchar_enabled:
            raise pyvisa.VisaIOError(pyvisa.constants.VI_ERROR_NSUP_ATTR)
        self.stops_at_newline = value

    def ignore_warning(self, *codes):
        return nullcontext()

    def write_raw(self, message):
        self.output += self.replies[message]
        self.slow = message == b"SLOW?\n"

    def read(self, session, count):
        codes = pyvisa.constants.StatusCode
        if self.slow or not self.output:
            raise pyvisa.VisaIOError(codes.error_timeout)
        status = codes.success_max_count_read
        if self.stops_at_newline and b"\n" in self.output[:count]:
            count, status = self.output.index(b"\n") + 1, codes.success_termination_character_read
        data, self.output = self.output[:count], self.output[count:]
        return data, status if self.output else codes.success

    def clear(self):
        self.output = b""

    def close(self):
        self.stops_at_newline = True


def test_a_bus_instrument_ends_messages_with_end_and_is_cleared_after_a_timeout(monkeypatch):
    instrument = BusInstrument({b"SLOW?\n": b"old\n", b"A?\n": b"1", b"D?\n": b"#14a\nbc\n", b"E?\n": b"#12a\n\n"})
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", lambda *_, **__: instrument)
    link = VisaLink("GPIB::16::INSTR")
    with pytest.raises(LinkError, match="no complete answer"):
        link.query("SLOW?")
    assert link.query("A?") == "1"
    assert [link.query_block(query) for query in ("D?", "E?", "D?")] == [b"a\nbc", b"a\n", b"a\nbc"]
    assert link.query("A?") == "1"


@pytest.mark.parametrize("size", [4, 200_000])
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("end", [b"", b"\r\n"])
def test_on_a_bus_end_shows_at_once_whether_a_record_is_whole(monkeypatch, size, header, end):
    payload, frame = b"a\n" * (size // 2), block if header else bytes
    records = {b"WHOLE?\n": payload, b"SHORT?\n": payload[3:], b"LONG?\n": payload * 2}
    instrument = BusInstrument({query: frame(record) + end for query, record in records.items()})
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", lambda *_, **__: instrument)
    link, form = VisaLink("GPIB::8::INSTR"), {"size": size, "header": header, "end": end, "pause_s": 60}
    for query, reason in (("SHORT?", "truncated"), ("LONG?", "mismatched")):
        with pytest.raises(LinkError) as failure:
            link.query_record(query, **form)
        assert failure.value.reason == reason
        assert link.query_record("WHOLE?", **form) == payload
