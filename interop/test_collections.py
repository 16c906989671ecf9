"""Seeded random commands for hashes, sets and sorted sets go to Redis 7.0 and to Larder."""

import os
import random
import struct

import pytest
from test_differential import Client

HASHES = ["h1", "h2"] * 8 + ["s1", "text", "absent"]
SETS = ["s1", "s2", "s3"] * 6 + ["z1", "text", "absent"]
ZSETS = ["z1", "z2", "z3"] * 6 + ["s1", "text", "absent"]
INPUTS = ZSETS + ["s1", "s2", "s3", "h1"]
KEYS = ["h1", "h2", "s1", "s2", "s3", "z1", "z2", "z3"]
# Ranges of members are defined only where all scores are the same.
LEX = ["lex"] * 12 + ["text", "nowhere"]
EXTREMES = ["9223372036854775807", "-9223372036854775808", "9223372036854775808"]
ODD = ["", " 1", "+1", "01", "1.5", "abc", "1 "]
COUNTS = ["0", "1", "2", "3", "7", "-1", "-2", "-7", "40", "1000"] * 4 + ODD
NUMBERS = COUNTS + EXTREMES
FLOATS = ["0.1", "-2.5e3", "1e-20", "1e30", ".5", "5.", "0x1p4", "0x.8", "inf", "-inf", "+Infinity"]
BAD_FLOATS = ["nan", "1e5000", "1e-5000", "0x", "0x1p99999999999", "1e", ".", "--1"]
SCORES = [str(score) for score in range(-9, 30)] * 4 + FLOATS * 2 + BAD_FLOATS + ODD
BOUNDS = SCORES + [f"({score}" for score in SCORES] + ["-inf", "+inf"] * 60
WEIGHTS = ["1", "2", "-1", "0", "0.5", "inf", "-inf"] * 3 + ["x", "nan"]
VALUES = NUMBERS + FLOATS + ["nan"]
PATTERNS = ["*", "m1*", "?", "[a-c]", "*7", "", "**"]
LIMIT = ["LIMIT", NUMBERS, NUMBERS]
FLAGS = [["NX"], ["xx"], ["GT"], ["LT"], ["CH"], ["INCR"]]
COMBINING = [["WEIGHTS", WEIGHTS, WEIGHTS], ["AGGREGATE", ["SUM", "min", "MAX", "x"]]]
TWO = ["2"] * 20 + ["1", "3", "0", "-1", "x", *EXTREMES]
SCAN = [["0"] * 9 + ["x"], "COUNT", ["100000"] * 9 + ["0", "x"]]
SCAN_OPTIONS = [["MATCH", PATTERNS]] * 5 + [["TYPE", "set"]]


def commands(members, values):
    """Each command's fixed arguments, and the options that may follow in any number."""
    edges = [mark + member for mark in "[(" for member in members]
    edges += ["-", "+"] * (len(edges) // 4) + ["", "a", "+a"]
    shapes = {
        "HSET hset HMSET": ([HASHES, members, values], [[members, values]]),
        "HSETNX HINCRBY HINCRBYFLOAT": ([HASHES, members, values], []),
        "HGET HEXISTS HSTRLEN": ([HASHES, members], []),
        "HMGET HDEL": ([HASHES, members], [[members]]),
        "HGETALL HKEYS HVALS HLEN": ([HASHES], []),
        "HRANDFIELD": ([HASHES, COUNTS + EXTREMES[::2]], [["WITHVALUES"]]),
        "HSCAN": ([HASHES, *SCAN], SCAN_OPTIONS),
        "SADD sadd Sadd SREM SMISMEMBER": ([SETS, members], [[members]]),
        "SISMEMBER": ([SETS, members], []),
        "SMEMBERS SCARD": ([SETS], []),
        "SMOVE": ([SETS, SETS, members], []),
        "SPOP SRANDMEMBER": ([SETS, COUNTS + EXTREMES[::2]], []),
        "spop srandmember hrandfield zrandmember": ([KEYS], []),
        "SSCAN": ([SETS, *SCAN], SCAN_OPTIONS),
        "SUNION SINTER SDIFF": ([SETS], [[SETS]]),
        "SUNIONSTORE SINTERSTORE SDIFFSTORE": ([["s3", "out"], SETS], [[SETS]]),
        "SINTERCARD": ([TWO, SETS, SETS], [["LIMIT", NUMBERS]]),
        "ZADD zadd Zadd ZAdd": ([ZSETS, SCORES, members], [[SCORES, members]]),
        "zADD": (["lex", "0", members], [["0", members]]),
        "ZINCRBY": ([ZSETS, SCORES + ["nx"], members], []),
        "ZSCORE ZRANK ZREVRANK": ([ZSETS, members], []),
        "ZMSCORE ZREM": ([ZSETS, members], [[members]]),
        "ZCARD": ([ZSETS], []),
        "ZPOPMIN ZPOPMAX": ([ZSETS], [[NUMBERS]]),
        "ZMPOP": ([TWO, ZSETS, ZSETS, ["MIN", "max"]], [["COUNT", NUMBERS]]),
        "ZRANDMEMBER": ([ZSETS, COUNTS + EXTREMES[::2]], [["WITHSCORES"]]),
        "ZSCAN": ([ZSETS, *SCAN], SCAN_OPTIONS),
        "ZRANGE ZREVRANGE": ([ZSETS, NUMBERS, NUMBERS], [["WITHSCORES"], ["REV"], LIMIT]),
        "zrange": ([ZSETS, BOUNDS, BOUNDS, "BYSCORE"], [["WITHSCORES"], ["REV"], LIMIT]),
        "Zrange": ([LEX, edges, edges, "BYLEX"], [["WITHSCORES"], ["REV"], LIMIT, ["BYSCORE"]]),
        "ZRANGEBYSCORE ZREVRANGEBYSCORE": ([ZSETS, BOUNDS, BOUNDS], [["WITHSCORES"], LIMIT]),
        "ZRANGEBYLEX ZREVRANGEBYLEX": ([LEX, edges, edges], [LIMIT]),
        "ZRANGESTORE": ([["z3", "out"], ZSETS, NUMBERS, NUMBERS], [["BYSCORE"], ["REV"], LIMIT]),
        "zrangestore": (["out", LEX, edges, edges, "BYLEX"], [["WITHSCORES"], ["REV"], LIMIT]),
        "ZCOUNT ZREMRANGEBYSCORE": ([ZSETS, BOUNDS, BOUNDS], []),
        "ZLEXCOUNT ZREMRANGEBYLEX": ([LEX, edges, edges], []),
        "ZREMRANGEBYRANK": ([ZSETS, NUMBERS, NUMBERS], []),
        "ZUNION ZINTER ZDIFF": ([TWO, INPUTS, INPUTS], [*COMBINING, ["WITHSCORES"]]),
        "zunion zinter zdiff": (["3", INPUTS, INPUTS, INPUTS, "WITHSCORES"], COMBINING[1:]),
        "ZUNIONSTORE ZINTERSTORE ZDIFFSTORE": ([["z3", "out"], TWO, INPUTS, INPUTS], COMBINING),
        "ZINTERCARD": ([TWO, INPUTS, INPUTS], [["LIMIT", NUMBERS], ["WITHSCORES"]]),
        "TYPE EXPIRETIME GET": ([[*KEYS, "out"]], []),
        "EXPIREAT": ([[*KEYS, "out"], "4000000000"], []),
        "DEL": (["absent"], []),
        "COPY": ([KEYS, "out", "REPLACE"], []),
    }
    return [(name, *shape) for names, shape in shapes.items() for name in names.split()]


class TypedClient(Client):
    """A reply is its type's byte with its content, so that a set differs from an array."""

    def reply(self):
        line = self.stream.readline()[:-2].decode()
        kind, rest = line[0], line[1:]
        if kind in "*~%" and rest != "-1":
            return kind, [self.reply() for _ in range(int(rest) * (2 if kind == "%" else 1))]
        if kind == "$" and rest != "-1":
            return kind, self.stream.read(int(rest) + 2)[:-2].decode()
        return kind, rest


def connect(protocol):
    clients = [TypedClient(os.environ[name]) for name in ("RESP_PORT", "REDIS_PORT")]
    for client in clients:
        client.ask("HELLO", protocol)
        client.ask("FLUSHALL")
    return clients


def random_command(rng, choices):
    name, fixed, options = rng.choice(choices)
    parts = list(fixed)
    while options and rng.random() < 0.5:
        parts += rng.choice(options)
    while name.upper() == "ZADD" and rng.random() < 0.4:
        parts[1:1] = rng.choice(FLAGS[:-1] if parts[0] == "lex" else FLAGS)
    words = [part if isinstance(part, str) else rng.choice(part) for part in parts]
    if rng.random() < 0.04:
        words = words[:-1] if rng.random() < 0.5 else [*words, "junk"]
    return [name.upper(), *words]


def refill(rng, members, values):
    """So many commands remove members that the collections would otherwise stay tiny."""
    key = rng.choice([*KEYS, "lex"])
    words = [{"h": "HSET", "s": "SADD"}.get(key[0], "ZADD"), key]
    for member in rng.sample(members, rng.randint(1, len(members))):
        score = "0" if key == "lex" else str(rng.randint(-20, 60) / 2)
        words += {"h": [member, rng.choice(values)], "s": [member]}.get(key[0], [score, member])
    return words


def pairs(items):
    return list(zip(items[::2], items[1::2], strict=True))


def canonical(name, reply):
    """Sorts what has no defined order. Redis keeps the sign of a zero only in large sorted sets."""
    kind, items = reply
    if not isinstance(items, list):
        return (kind, "0") if name[0] == "Z" and items == "-0" else reply
    if name.endswith("SCAN"):
        found = [canonical(name, item) for item in items[1][1]]
        return items[0], sorted(found if name == "SSCAN" else pairs(found))
    if name == "HGETALL":
        return kind, sorted(pairs(items))
    if name in ("HKEYS", "HVALS", "SMEMBERS", "SUNION", "SINTER", "SDIFF"):
        return kind, sorted(items)
    return kind, [canonical(name, item) for item in items]


def outline(reply):
    """A reply without its strings."""
    kind, items = reply
    if isinstance(items, list):
        return kind, [outline(item) for item in items]
    return reply if kind == "-" else kind


def leaves(reply):
    items = reply[1]
    return [leaf for item in items for leaf in leaves(item)] if isinstance(items, list) else [items]


def check_random(command, larder, redis):
    """The replies have the same outline, and Redis knows the members and values in ours."""
    name, key = command[:2]
    ours = larder.ask(*command)
    if name == "SPOP":
        # Redis pops from a copy, and then loses the members that Larder chose.
        redis.ask("DEL", "copy")
        redis.ask("COPY", key, "copy")
    theirs = redis.ask(name, "copy" if name == "SPOP" else key, *command[2:])
    assert outline(ours) == outline(theirs), command
    if ours[0] in "-_" or (len(command) == 2 and ours == theirs == ("$", "-1")):
        return
    found = leaves(ours)
    members = found[::2] if len(command) > 3 else found
    if len(command) > 2 and not command[2].startswith("-"):
        assert len(set(members)) == len(members), command
    lookup = {"H": "HGET", "Z": "ZSCORE"}.get(name[0], "SREM" if name == "SPOP" else "SISMEMBER")
    for at, member in enumerate(members[: None if name == "SPOP" else 20]):
        known = canonical(name, redis.ask(lookup, key, member))
        if len(command) > 3:
            assert known[1] == found[2 * at + 1], command
        else:
            assert known[0] != "_" and known != (":", "0"), command


@pytest.mark.parametrize("protocol", ["2", "3"])
@pytest.mark.parametrize("size", ["small", "long", "large"])
def test_replies_match(size, protocol):
    rng = random.Random(f"{size} {protocol}")
    members = ["a", "b", "c", "", "é", "1", "-7", "20", "m1", "m17"]
    members += {"small": [], "long": ["x" * 65], "large": [f"m{n}" for n in range(18, 400)]}[size]
    values = VALUES + ["v" * 200] * (size != "small")
    choices, (larder, redis) = commands(members, values), connect(protocol)
    history = [["SET", "text", "value"]]
    for _ in range(12_000):
        command = history[-1]
        if ("RAND" in command[0] or command[0] == "SPOP") and len(command) > 1:
            check_random(command, larder, redis)
        elif rng.random() < 0.05:
            # Inside MULTI a command has only the keys that it declares.
            for client in (larder, redis):
                client.ask("MULTI")
            assert larder.ask(*command) == redis.ask(*command), command
            ours, theirs = (client.ask("EXEC") for client in (larder, redis))
            if theirs[0] == "*":
                ours, theirs = ours[1][0], theirs[1][0]
            assert canonical(command[0], ours) == canonical(command[0], theirs), command
        else:
            ours, theirs = (canonical(command[0], one.ask(*command)) for one in (larder, redis))
            assert ours == theirs, f"{command} after {[old[:8] for old in history[-5:-1]]}"
        is_refill = rng.random() < 0.05
        history.append(refill(rng, members, values) if is_refill else random_command(rng, choices))


# The first argument is the protocol. The second says how the script ends: by needing a key that it
# did not declare, so that it is undone and runs again, or with a reply that passes a limit.
IN_SCRIPT = """
redis.setresp(tonumber(ARGV[1]))
local reply = redis.pcall(unpack(ARGV, 3))
if ARGV[2] == 'rerun' then redis.call('exists', 'undeclared') end
if ARGV[2] == 'limit' then reply = {} reply[1] = reply end
return reply
"""


@pytest.mark.parametrize(("protocol", "size"), [("2", 400), ("3", 400), ("3", 10)])
def test_replies_match_in_scripts_that_run_again_or_are_undone(protocol, size):
    rng, members = random.Random(f"{protocol} {size}"), [f"m{n}" for n in range(size)]
    choices, (larder, redis) = commands(members, VALUES), connect(protocol)
    keys = [*KEYS, "lex", "out", "text", "absent", "nowhere"]
    for _ in range(3000):
        is_refill = rng.random() < 0.1
        command = refill(rng, members, VALUES) if is_refill else random_command(rng, choices)
        name, ending = command[0], rng.choice(["plain", "plain", "rerun", "limit"])
        words = ["EVAL", IN_SCRIPT, str(len(keys)), *keys, protocol, ending, *command]
        if ending == "limit":
            assert "its writes were undone" in larder.ask(*words)[1], command
        elif "RAND" not in name and name != "SPOP":
            ours, theirs = (canonical(name, one.ask(*words)) for one in (larder, redis))
            assert ours == theirs, (ending, command)


def test_scores_are_printed_alike():
    rng, (larder, redis) = random.Random(1), connect("3")
    for _ in range(3000):
        any_double = struct.unpack("d", rng.randbytes(8))[0]
        modest = round(rng.uniform(-10, 10), rng.randint(0, 17)) * 10.0 ** rng.randint(-7, 19)
        for score in (repr(any_double), modest.hex(), repr(modest)):
            ours, theirs = (one.ask("ZINCRBY", "z", score, "m") for one in (larder, redis))
            assert ours == theirs, score
            assert larder.ask("DEL", "z") == redis.ask("DEL", "z")


def test_small_collections_have_the_same_order_and_encoding():
    larder, redis = connect("2")
    for line in [
        "HSET h b 1 a 2 c 3; HSET h a longer; HDEL h b; HSET h b 4; HGETALL h; HSCAN h 0",
        f"OBJECT ENCODING h; HSET h d {'x' * 65}; OBJECT ENCODING h",
        "SADD s 30 -1 2; SMEMBERS s; SSCAN s 0; OBJECT ENCODING s; SADD s x; OBJECT ENCODING s",
        "ZADD z 2 a 1 b -0 c; ZSCAN z 0; OBJECT ENCODING z; ZUNION 1 z WEIGHTS -1 WITHSCORES",
        f"ZADD z {' '.join(f'{n} m{n}' for n in range(126))}; OBJECT ENCODING z",
        "HRANDFIELD h -9223372036854775808; ZRANDMEMBER z -9223372036854775807 WITHSCORES",
    ]:
        for command in line.split("; "):
            assert larder.ask(*command.split()) == redis.ask(*command.split()), command
