"""Each end is given 100,000 frames, most of them damaged, stale, foreign or meaningless."""

import itertools
import random
import struct
import subprocess
from collections import Counter

import pytest

from coldloop._base.errors import InputError
from coldloop.ecu_client.drivers.serial import framing
from coldloop.ecu_client.drivers.serial.framing import HELLO, REFUSAL, REPLY, STEP, Frame, Splitter, decode, encode
from coldloop.ecu_client.drivers.serial.port import BoardLost
from tests.boards import DeskBoard, VirtualLine, counting_law, firmware_of, plain_setup, started, step
from tests.support import PATIENCE_S

FRAMES = 100_000


def mutated(rng, data):
    """Change, add, drop or cut off bytes."""
    changed = bytearray(data)
    while changed == data:
        for _ in range(rng.choice((1, 1, 1, 2, 8))):
            at, how = rng.randrange(len(changed) + 1), rng.randrange(8)
            added = rng.choice((b"\0", b"\xff", rng.randbytes(1), rng.randbytes(1)))
            if how < 6:
                changed[at : at + (how < 4)] = added if how else b""
            else:
                changed[at:] = rng.randbytes(rng.choice((0, 0, 5, 900))) if how == 6 else changed[at:][::-1]
    return bytes(changed)


def frames_in(data):
    return [frame for frame in map(decode, Splitter().feed(data)) if frame]


def step_request(session, sequence, tick, word):
    return Frame(STEP, session, sequence % 2**16, struct.pack("<IH3d", tick, word, 1, 2, 3))


def noisy_session(rng, handshake, session, expected):
    """Only those steps count that arrive whole, in this session, and newer than the last."""
    yield from (encode(frame._replace(session=session)) for frame in handshake)
    sent, calls = [], 0
    for tick in range(200):
        frame = step_request(session, len(handshake) + 1 + tick, tick, word := rng.randrange(2**16))
        data = encode(frame) if rng.random() < 0.4 else b"\0" + mutated(rng, encode(frame)) + b"\0"
        if frame in frames_in(data):
            expected[session, frame.sequence] = (word, calls := calls + 1)
            sent.append(data)
        yield data
        if rng.random() < 0.3:
            foreign = encode(step_request(session ^ 0x8000, frame.sequence + 1, tick + 1, 7))
            yield rng.choice((*sent[-3:], foreign, encode(frame._replace(kind=STEP | REPLY))))


def senseless_session(rng, handshake, session, expected):
    """Sound checksums over contents that no host would send. The setup is spoilt, or a step, but not both."""
    frames = [frame._replace(session=session) for frame in handshake]
    frames += [step_request(session, len(handshake) + 1 + tick, tick, 100 + tick) for tick in range(3)]
    at = rng.randrange(len(frames))
    spoilt = frames[at]._replace(body=mutated(rng, frames[at].body))
    frames[at] = spoilt if rng.random() < 0.8 else frames[at]._replace(kind=rng.randrange(2, 256))
    for frame in frames[len(handshake) :]:
        if at < len(handshake):
            expected[session, frame.sequence] = None
        elif frame.kind == STEP and len(frame.body) in (0, 30, 39):
            expected[session, frame.sequence] = (
                (frame.body[4] | frame.body[5] << 8, None) if len(frame.body) == 30 else None
            )
    return map(encode, frames)


@pytest.mark.slow
def test_the_c_end_neither_crashes_nor_gives_a_wrong_command_under_the_sanitisers(tmp_path):
    source = counting_law(tmp_path)
    started(line := VirtualLine(DeskBoard(source, tmp_path)), plain_setup(gain=2))
    handshake, rng, expected, stream = frames_in(b"".join(line.written)), random.Random(15), {}, []
    sessions = itertools.count()
    while len(stream) < FRAMES:
        stream += noisy_session(rng, handshake, next(sessions), expected)
        for _ in range(10):
            stream += senseless_session(rng, handshake, next(sessions), expected)

    checks = ("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")
    program = firmware_of(source, tmp_path, "-DPROGRAM", *checks)
    done = subprocess.run([program], input=b"".join(stream), capture_output=True, timeout=PATIENCE_S)
    assert (done.returncode, done.stderr) == (0, b"")
    replies = [decode(piece) for piece in Splitter().feed(done.stdout)]
    assert None not in replies
    answered = set()
    for reply in replies:
        if reply.kind == STEP | REPLY and (wanted := expected[key := (reply.session, reply.sequence)]):
            word, calls = struct.unpack_from("<9xHxd", reply.body)
            assert (word, calls) == (wanted[0], wanted[1] or calls)
            answered.add(key)
    assert answered >= {key for key, wanted in expected.items() if wanted and wanted[1]}
    causes = Counter(reply.body[0] for reply in replies if reply.kind == REFUSAL)
    assert min(causes[cause] for cause in range(framing.DAMAGED, framing.USER_CODE)) > 100
    assert len(answered) > FRAMES / 10


class Mangler:
    """Puts a board's replies among damaged, old and foreign ones."""

    def __init__(self, board, seed):
        self._board, self._rng, self._old, self.frames = board, random.Random(seed), [], 0

    def __call__(self, data):
        rng, reply = self._rng, self._board(data if self._rng.random() < 0.9 else mutated(self._rng, data))
        sound, others = frames_in(reply), []
        self._old = [*self._old[-50:], *map(encode, sound)]
        for frame in sound:
            wrong = frame._replace(body=rng.randbytes(len(frame.body)))
            others += [encode(wrong._replace(session=frame.session ^ 1)), encode(wrong._replace(kind=STEP))]
            others += [b"\0" + mutated(rng, encode(frame)) + b"\0", rng.choice(self._old), b"boot\r\n"]
        parts = [*rng.sample(others, len(others) * 3 // 5), reply if rng.random() < 0.7 else mutated(rng, reply)]
        rng.shuffle(parts)
        self.frames += len(parts)
        return b"".join(parts)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["lockstep", "realtime"])
def test_the_host_neither_crashes_nor_takes_a_wrong_command(tmp_path, mode):
    mangler = Mangler(DeskBoard(counting_law(tmp_path), tmp_path), seed=15)
    law, tick, lost = started(VirtualLine(mangler), plain_setup(mode))[0], 0, 0
    while mangler.frames < FRAMES:
        if outputs := step(law, tick, sensor=tick * 7 % 60_000, offset=tick // 3 % 100):
            assert outputs["command"] == tick * 7 % 60_000 + tick // 3 % 100
            assert outputs["calls"] == outputs["count"]
            assert mode == "realtime" or outputs["calls"] == tick + 1
        tick, lost = tick + 1, lost + (outputs is None)
    assert tick > 10_000
    assert lost == 0 if mode == "lockstep" else 0.1 < lost / tick < 0.5


def test_the_host_has_a_message_for_any_sound_frame_with_senseless_contents(tmp_path):
    board, rng, outcomes = DeskBoard(counting_law(tmp_path), tmp_path), random.Random(15), Counter()

    def senseless(data):
        frames = frames_in(board(data))
        is_hit = rng.random() < (0.03 if frames and frames[0].kind == HELLO | REPLY else 0.2)
        return b"".join(encode(f._replace(body=mutated(rng, f.body)) if is_hit else f) for f in frames)

    for _ in range(2000):
        try:
            law = started(VirtualLine(senseless), plain_setup())[0]
            law.step([0.0] * law.input_count, outputs := [0.0] * law.output_count)
            assert -1 < outputs[0] < 65536
            outcomes["ran"] += 1
        except (InputError, BoardLost) as error:
            assert str(error).isprintable()
            outcomes[isinstance(error, InputError)] += 1
    assert min(outcomes[key] for key in ("ran", True, False)) > 50
