"""Seeded random commands go to Redis 7.0 and to Larder, and the replies must match."""

import os
import random
import socket

import pytest

KEYS = ["a", "b", "c", "long:key", "", "a*"]
INTEGERS = ["0", "1", "-1", "2", "5", "-3", "100", "-100"]
EXTREMES = ["9223372036854775807", "-9223372036854775808", "9223372036854775808"]
ODD = ["", " 1", "+1", "01", "-0", "1.5", "abc", "1 ", "\r\n", "é"]
FLOATS = ["0.1", "0.2", "-2.5e3", "1e-20", "1e30", ".5", "5.", "inf", "nan", "0x1p4", "1e5000"]
# Far enough off that nothing expires during a run, or already past.
SECONDS = ["100000", "200000", "300000", "0", "-5", *EXTREMES, "9223372036854775"]
MILLIS = ["400000000", "500000000", "0", "-5", *EXTREMES]
DATES = ["4000000000", "5000000000", "1", "0", "-1", "9223372036854775"]
MILLI_DATES = ["4000000000499", "6000000000500", "1", "-1", "9223372036854770000"]
TIMES = [["EX", SECONDS], ["px", MILLIS], ["EXAT", DATES], ["PXAT", MILLI_DATES]]
CONDITIONS = ["NX", "xx", "GT", "LT"]
PATTERNS = ["*", "**", "a*", "?", "[ab]", "[^a]", "[c-a]*", "*:*", "a\\*", "[a", "", "\\"]
DATABASES = ["0", "0", "0", "1", "1", "15", "16", "-1", "x", "99999999999"]
VALUES = INTEGERS + EXTREMES + ODD + FLOATS + ["x" * 300]
NUMBERS = INTEGERS * 3 + EXTREMES + ODD

# Each command's fixed arguments, and the options that may follow in any number.
COMMANDS = {
    "GET GETDEL STRLEN INCR DECR TYPE PERSIST TTL PTTL EXPIRETIME PEXPIRETIME": ([KEYS], []),
    "SET set Set": ([KEYS, VALUES], [*TIMES, ["NX"], ["XX"], ["GET"], ["KEEPTTL"], ["PERSIST"]]),
    "GETEX": ([KEYS], [*TIMES, ["PERSIST"], ["KEEPTTL"], ["NX"]]),
    "SETNX GETSET APPEND": ([KEYS, VALUES], []),
    "SETEX": ([KEYS, SECONDS, VALUES], []),
    "PSETEX": ([KEYS, MILLIS, VALUES], []),
    "MGET DEL UNLINK EXISTS TOUCH WATCH": ([KEYS], [[KEYS]]),
    "MSET MSETNX": ([KEYS, VALUES], [[KEYS, VALUES]]),
    "GETRANGE SUBSTR": ([KEYS, NUMBERS, NUMBERS], []),
    "SETRANGE": ([KEYS, INTEGERS + ODD + ["600000000"], VALUES], []),
    "INCRBY DECRBY": ([KEYS, NUMBERS], []),
    "INCRBYFLOAT incrbyfloat": ([KEYS, FLOATS * 2 + NUMBERS], []),
    "RENAME RENAMENX": ([KEYS, KEYS], []),
    "COPY": ([KEYS, KEYS], [["REPLACE"], ["DB", DATABASES]]),
    "MOVE": ([KEYS, DATABASES], []),
    "EXPIRE": ([KEYS, SECONDS], [[CONDITIONS]]),
    "PEXPIRE": ([KEYS, MILLIS], [[CONDITIONS]]),
    "EXPIREAT": ([KEYS, DATES], [[CONDITIONS]]),
    "PEXPIREAT": ([KEYS, MILLI_DATES], [[CONDITIONS]]),
    "KEYS": ([PATTERNS], []),
    "SCAN": ([["0", "x"], "COUNT", "1000"], [["MATCH", PATTERNS], ["TYPE", ["string", "list"]]]),
    "FLUSHDB FLUSHALL": ([], [[["SYNC", "async"]]]),
    "MULTI EXEC EXEC exec DISCARD UNWATCH PING DBSIZE": ([], []),
    "ECHO NOSUCH AUTH": ([VALUES], []),
    "SELECT": ([DATABASES], []),
    "CLIENT": ([["GETNAME", "SETNAME", "nosuch"]], [[["name", "a b", ""]]]),
    "client": (["KILL", ["ID", "ADDR", "TYPE", "USER", "x"], ["0", "master", "x"]], []),
    "Client": (["LIST", ["ID", "TYPE", "x"], ["0", "pubsub", "x"]], []),
    "SLOWLOG": ([["GET", "nosuch"], ["0", "-2", "x"]], []),
    "OBJECT": (["ENCODING", ["absent"]], []),
    "ROLE": ([], []),
    "FUNCTION": (["FLUSH"], [[["SYNC", "x"]]]),
}
# Without their last word, these give replies that differ by right.
WHOLE = ["SCAN", "SLOWLOG"]
CHOICES = [(name, *shape) for names, shape in COMMANDS.items() for name in names.split()]


class Client:
    def __init__(self, port):
        self.stream = socket.create_connection(("127.0.0.1", int(port)), timeout=30).makefile("rwb")

    def ask(self, *words):
        self.stream.write(b"*%d\r\n" % len(words))
        for word in words:
            self.stream.write(b"$%d\r\n%s\r\n" % (len(word.encode()), word.encode()))
        self.stream.flush()
        return self.reply()

    def reply(self):
        line = self.stream.readline()[:-2]
        kind, rest = line[:1], line[1:]
        if kind in b"*%" and rest != b"-1":
            return [self.reply() for _ in range(int(rest) * (2 if kind == b"%" else 1))]
        if kind in b"$=" and rest != b"-1":
            return kind + self.stream.read(int(rest) + 2)[:-2]
        return int(rest) if kind == b":" else line


def random_command(rng):
    name, fixed, options = rng.choice(CHOICES)
    parts = list(fixed)
    while options and rng.random() < 0.5:
        parts += rng.choice(options)
    words = [part if isinstance(part, str) else rng.choice(part) for part in parts]
    if rng.random() < 0.04:
        words = words[:-1] if rng.random() < 0.5 and name not in WHOLE else [*words, "junk"]
    return [name, *words]


def agree(name, ours, theirs):
    """The same, but for the order of keys and the moments at which the two read their clocks."""
    if name == "SCAN" and isinstance(ours, list) and isinstance(theirs, list):
        return ours[0] == theirs[0] and sorted(ours[1]) == sorted(theirs[1])
    if name == "KEYS" and isinstance(ours, list):
        return sorted(ours) == sorted(theirs)
    if name.endswith(("TTL", "TIME")) and isinstance(ours, int) and ours > 0:
        is_given = name.endswith("TIME") and ours >= (4e12 if name[0] == "P" else 4e9)
        return abs(ours - theirs) <= (0 if is_given else 10_000 if name[0] == "P" else 10)
    return ours == theirs


def depends_on_the_clock(command):
    """Two equal relative times are greater or not by the millisecond at which each arrived."""
    return command[0] in ("EXPIRE", "PEXPIRE") and {"GT", "LT"} & set(command[3:])


@pytest.mark.parametrize("protocol", ["2", "3"])
@pytest.mark.parametrize("seed", range(4))
def test_replies_match(seed, protocol):
    rng = random.Random(f"{seed} {protocol}")
    clients = [Client(os.environ[name]) for name in ("RESP_PORT", "REDIS_PORT")]
    for client in clients:
        client.ask("HELLO", protocol)
        client.ask("FLUSHALL")
    history, queued = [], []
    for step in range(15_000):
        chosen = random_command(rng)
        if depends_on_the_clock(chosen) and chosen[2].endswith("000"):
            chosen[2] = str(int(chosen[2]) + step * (100 if chosen[0] == "EXPIRE" else 100_003))
        # Both count expired keys until something comes upon them.
        for command in [["EXISTS", *KEYS]] * (chosen[0] == "DBSIZE") + [chosen]:
            ours, theirs = (client.ask(*command) for client in clients)
            history.append(command)
            pairs = [(command, ours, theirs)]
            if command[0].upper() == "EXEC" and isinstance(theirs, list):
                pairs = zip(queued, ours, theirs, strict=True)
            for asked, our, their in pairs:
                assert agree(asked[0].upper(), our, their), f"{asked} {our} {their} {history[-9:]}"
            if theirs == b"+QUEUED":
                queued.append(command)
            elif command[0] == "MULTI" and theirs == b"+OK":
                queued = []
