"""Scripts go to Redis 7.0 and to Larder, and the replies must match."""

import hashlib
import os
import random

import pytest
from test_differential import Client

# One script on each line. They run in order, with the keys a and b and the arguments 1 and x.
VALUES = r"""
return
return {KEYS[1], KEYS[2], ARGV[1], ARGV[2], #KEYS, #ARGV}
return {1, -2.9, 3.9, 'x', true, false, {2, {3}}, nil, 4}
return {1e15, 2^53, 1e30, -1e30, 0/0, 1/0}
return 1, 2
return {ok = 'fine\r\nreally'}
return {err = 'MY own\nerror'}
return {err = 'word'}
return {err = '-DASH first'}
return {err = ''}
return {err = 1, ok = 2, 3}
return {1, {err = 'E x'}, {ok = 'y'}}
return {{double = 3.5}, {double = 0.1}, {double = 1/0}, {double = 1e100}, {double = '1'}}
return {big_number = '12345678901234567890123'}
return {verbatim_string = {format = 'md', string = 'text'}}
return {map = {a = 1}}
return {set = {a = true}}
return {function() end, cjson.null}
return setmetatable({}, {__index = function() return 1 end})
return redis.status_reply('x')
return {redis.error_reply('x'), redis.error_reply('A b'), redis.error_reply('-A b\r\n')}
return {redis.error_reply(), redis.status_reply(1), redis.error_reply('')}
return {redis.sha1hex(''), redis.sha1hex(12), redis.sha1hex({})}
return {redis.replicate_commands(), redis.REPL_ALL, redis.REPL_NONE, redis.REPL_REPLICA}
return {redis.LOG_DEBUG, redis.LOG_VERBOSE, redis.LOG_NOTICE, redis.LOG_WARNING, _VERSION}
return {redis.log(redis.LOG_DEBUG, 'a', 1), redis.set_repl(redis.REPL_AOF)}
return {redis.breakpoint(), redis.debug('x'), redis.acl_check_cmd('get', 'a')}
"""
CALLS = r"""
return redis.call('set', KEYS[1], ARGV[1])
return {redis.call('incr', KEYS[1]), redis.call('get', KEYS[1]), redis.call('get', KEYS[2])}
return {type(redis.call('get', 'none')), redis.call('ping').ok, redis.call('mget', 'a', 'none')}
redis.setresp(3) return {type(redis.call('get', 'none')), true, false, redis.call('mget', 'none')}
redis.call('incr', KEYS[1]) redis.call('set', 'other', 1) return redis.call('get', KEYS[1])
redis.call('incr', KEYS[1]) pcall(redis.call, 'incr', 'other') return redis.call('get', 'other')
redis.call('incr', KEYS[1]) return {redis.call('dbsize'), redis.call('keys', 'o*')}
for _, n in ipairs{0.1, 1e15, 1e17, -3, 1e-5} do redis.call('append', 'b', n) end
return redis.call('get', 'b')
redis.call('set', KEYS[2], 'x') redis.call('incr', KEYS[2])
return redis.call('get', KEYS[2])
return redis.pcall('incr', KEYS[2])
return {pcall(redis.call, 'incr', KEYS[2])}
return {type(select(2, pcall(redis.call, 'incr', KEYS[2])))}
return {xpcall(function() redis.call('incr', KEYS[2]) end, function(e) return type(e) end)}
return {redis.pcall(), redis.pcall('nosuch'), redis.pcall('get'), redis.pcall('get', {})}
return {redis.pcall('multi'), redis.pcall('eval', '', 0), redis.pcall('client', 'nosuch')}
return redis.call('get', nil)
return redis.call('script', 'flush')
redis.call('select', 1) redis.call('set', KEYS[1], 'one') return redis.call('get', KEYS[1])
return redis.call('get', KEYS[1])
"""
COLLECTIONS = r"""
return {redis.call('hset', KEYS[1], 'f', 1), redis.call('hincrbyfloat', KEYS[1], 'f', 0.5)}
return {redis.call('hgetall', KEYS[1]), redis.call('hmget', KEYS[1], 'f', 'none')}
redis.setresp(3) return redis.call('hgetall', KEYS[1]).map.f
return redis.call('get', KEYS[1])
redis.call('hset', KEYS[1], 'g', 1) redis.call('sadd', 's', 'x') return redis.call('hlen', 'a')
redis.setresp(3) return redis.call('smembers', 's').set.x
return {redis.call('zadd', KEYS[2], 0.1, 'x', 1/0, 'y'), redis.call('zscore', KEYS[2], 'x')}
redis.setresp(3) return redis.call('zrange', KEYS[2], 0, -1, 'withscores')
"""
ERRORS = r"""
error('text')
error('text', 0)
error({err = 'MY text'})
error(redis.error_reply('text'))
error(12)
assert(false, 'text')
return nosuch
return os
return io
return debug
return require
return getmetatable('').__index.nosuch
fresh = 1
function fresh() end
redis = 1
redis.call = 1
string.x = 1
rawset(_G, 'x', 1)
error()
error(true)
return redis.acl_check_cmd('nosuch')
return math.random(0)
return table.concat({{}})
redis.setresp(4)
redis.setresp()
redis.sha1hex()
redis.log(1)
redis.log('x', 'y')
redis.log(9, 'y')
redis.set_repl()
redis.set_repl(9)
return {pcall(error, {err = 'x'})}
return {pcall(error, 'x')}
return {pcall(function() return 1, 2 end)}
"""
SYNTAX = r"""
x
return +
return 1 2
return (1
return {1 2}
return 'a
return [[a
return 1..2
return 0b1
return a.1
return a:b
return `a`
f() = 1
local a += 1
local a: number = 1
for i do end
while true do continue end
if true then return 1
return if true then 1 else 2
local function f(1) end
return 7 // 2
return '\x41\z\u\65\q' --[==[ ]] ]==] .. [=[]]]=];
local t = {f = function(self, ...) return select('#', ...) end; 1,} return t:f(nil, nil) + t:f'a'
"""
LANGUAGE = r"""
return {('ab'):gsub('a', 1/3), ('ab'):gsub('.', {a = 1/3}), ('ab'):gsub('(.)()', math.max, 0)}
return {('ab'):gsub('(.)()', function(c, at) return c == 'b' and 1 / at end)}
return {('ab'):gsub('a', function() end), string.rep(1/3, 2), string.byte(1e15, 1, 3)}
return {tostring(0.1 + 0.2), tostring(1e15), tostring(1/3), tostring(2^53), tostring(1e14)}
return {tostring(-0.00001), tostring(1/0), tostring(12), tostring(nil), tostring(1e100)}
return {'' .. 0.1 + 0.2, 1e15 .. '', 'a' .. 1/3 .. 'b' .. 2^53, 1 .. 2, 1700000000.123456 .. ''}
local t = {1/3} return {-t[1] .. 'x' .. (t[1] .. '') .. #t, 'a' .. t[1] == 'a0.33333333333333'}
local function f(...) return 'x' .. ... end return f(1/3, 2)
local function f() return 1/3, 2 end return 'x' .. f() --[[ .. ]] .. [[..]] -- ..
local s = 'a' s = s .. 1/3 s = s .. ('b'):upper() .. string.rep('c' .. 1/7, 2) return s
return 'a' .. setmetatable({}, {__concat = function(a, b) return a .. type(b) end})
return {table.concat({1/3, 'a', 1e15}, ' '), string.format('%s %d %5.2f %g', 1/3, 3, 1/3, 1e15)}
return {table.getn({1, 2}), table.maxn({[5] = 1}), unpack({1, 2, 3}, 2)}
return {math.mod(7, 3), math.pow(2, 3), math.floor(-1.5), string.gfind('ab', '.')()}
return {tonumber('0x10'), tonumber(' 5 '), tonumber('1e2'), tonumber('z', 36), tonumber('x')}
return {string.find('a.b', '.', 1, true), string.match('k:12', '(%a):(%d+)')}
return {('a b'):gsub(' ', '%.%%%-%0%%.'), ('a'):gsub('a', '%z')}
return {('abc'):gsub('%w', '%0%0'), ('x'):rep(3), ('abc'):find('c'), ('abc'):find('')}
return {('abcb'):find('b', -1, true), ('abc'):find('x', 1, true), ('abc'):find('bc', 2)}
local t = {3, 1, 2} table.sort(t) table.insert(t, 1, 9) table.remove(t) return t
local t = {'b', 'c', 'a'} table.sort(t, function(a, b) return a > b end) return t
local f = coroutine.wrap(function() coroutine.yield(redis.call('ping')) end) return f()
return loadstring('return 1/3 .. ARGV[1]')()
KEYS[1] = 'c' table.remove(ARGV, 1) return {KEYS, ARGV}
local continue, type, export = 1, 2, 3 return continue + type + export
return {math.random(5, 5), math.random(1), math.random() < 1}
return {string.format('%5s|%%|%-6s|%x|%q', 1/4, 'a', 255, 'a"b'), string.len(1/3), ('a'):upper()}
return {string.format('%d', 1700000000123), string.format('%.3f', 2^31), 5 % -3, 2^-1 * 4}
return {coroutine.resume(coroutine.create(function(a) error(a) end), 'x')}
local pieces = {'return ', '4'} return load(function() return table.remove(pieces, 1) end)()
local s = ('a'):rep(1e5) return {(s .. 'b'):find(s:sub(9e4) .. 'b'), s:find(s, 2, true)}
math.randomseed(7) return {math.random(1000), math.random(1000), math.random(10, 20)}
"""
LIBRARIES = r"""
return cjson.encode({1, 'a/"\n\0\127é', true, cjson.null, {}, {a = 0.1}, 1e15, 1/3})
return {cjson.encode({[1] = 1, [3] = 3}), cjson.encode({[1.5] = 1}), cjson.encode(nil)}
return cjson.encode({[20] = 1})
return cjson.encode({[true] = 1})
return cjson.encode(0/0)
return cjson.encode(type)
local t = {} t[1] = t return cjson.encode(t)
return cjson.decode('[1, 2.5, "a\\u00e9\\ud83d\\ude00\\n\\/", true, false, null, [[]], -1e2]')
return {cjson.decode('{"a": {"b": 7}}').a.b, cjson.decode('null') == cjson.null}
return cjson.decode('"\255"')
return cjson.decode('')
return cjson.decode('[1,]')
return cjson.decode('[1 2]')
return cjson.decode('{1}')
return cjson.decode('{"a" 1}')
return cjson.decode('{"a": 1]')
return cjson.decode('1 1')
return cjson.decode('nope')
return cjson.decode('"a')
return cjson.decode('"\\x"')
return cjson.decode('"\\ud83d"')
return cjson.decode(('['):rep(1001))
return cjson.encode(cjson.decode(('['):rep(1000) .. (']'):rep(1000)))
return {cjson.encode_max_depth(), cjson.encode_number_precision(), cjson.encode_sparse_array()}
return cjson.encode(cjson.decode(' {"a" : [ 1e3, -0.5, 12345678901234567, "" ] } '))
return {pcall(cjson.decode, '{'), pcall(cjson.decode, '[1]')}
return cmsgpack.pack(127, 128, 255, 256, 65535, 65536, 2^32, -32, -128, -129, -32769, -2^31, 2^63)
return {struct.pack('!4bi4hd', 1, -2, 3, 4), struct.size('!bd'), struct.unpack('>hs', '\255\1a\0')}
return cmsgpack.pack(1, -1, -33, 200, 70000, 2^40, -2^40, -200, 0.5, 0.1, 1/0, nil, true, 'a')
return cmsgpack.pack({}, {1, 2}, {a = 1}, {[2] = 1}, ('x'):rep(40), ('x'):rep(300), type)
local t = {} t[1] = t return cmsgpack.pack(t)
return {cmsgpack.unpack(cmsgpack.pack(1, -70000, 2^40, 'a', {1, {2}}, 2.5, true))}
return cmsgpack.unpack(cmsgpack.pack({a = {b = 3}})).a.b
return {cmsgpack.unpack_one('\1\2\3', 1)}
return {cmsgpack.unpack_limit('\1\2\3', 2, 1)}
return cmsgpack.unpack('\146\1')
return cmsgpack.unpack('\193')
return {bit.tobit(2^32 + 5), bit.bnot(0), bit.band(7, 5, -1), bit.bor(1, 2), bit.bxor(3, '1')}
return {bit.lshift(1, 31), bit.rshift(-1, 28), bit.arshift(-16, 2), bit.lshift(1, 33)}
return {bit.rol(0x12345678, 8), bit.ror(1, 1), bit.bswap(0x12345678), bit.tobit(2.5)}
return {bit.tohex(255), bit.tohex(-1, -4), bit.tohex(0x1234, 2), bit.tohex(1, 20)}
return {struct.pack('>I2i1c0', 258, -1, 'ab'), struct.size('<i4d'), struct.pack('s', 'a')}
return {struct.unpack('dLc0', struct.pack('dLc0', 2.5, 3, 'abc'))}
"""
SHEBANGS = [
    "#!lua\nreturn 1",
    "#!lua flags=\nerror('line')",
    "#!lua flags=no-writes,allow-oom\nreturn redis.call('get', 'a')",
    "#!lua flags=no-writes\nreturn redis.call('set', 'a', 1)",
    "#!lua flags=allow-stale,no-cluster,allow-cross-slot-keys\nreturn 1",
    "#!lua flags=nosuch\nreturn 1",
    "#!lua name=x\nreturn 1",
    "#!python\nreturn 1",
    "#!lua",
    "\n\nredis.call('nosuch')",
    "local function f()\nreturn nosuch\nend\nf()",
]
SHA = hashlib.sha1(b"return 7").hexdigest()
COMMANDS = [
    ["SCRIPT", "FLUSH"],
    ["EVALSHA", SHA, "0"],
    ["EVALSHA", SHA, "x"],
    ["EVALSHA", "short", "x"],
    ["SCRIPT", "LOAD", "return 7"],
    ["EVALSHA", SHA.upper(), "0"],
    ["EVALSHA_RO", SHA, "1", "a"],
    ["SCRIPT", "EXISTS", SHA, SHA.upper(), "x"],
    ["SCRIPT", "FLUSH", "x"],
    ["SCRIPT", "FLUSH", "sync", "x"],
    ["SCRIPT", "FLUSH", "async"],
    ["SCRIPT", "EXISTS", SHA],
    ["EVALSHA", SHA, "0"],
    ["EVAL", "return 7", "0"],
    ["EVALSHA", SHA, "0"],
    ["SCRIPT", "KILL"],
    ["SCRIPT", "LOAD"],
    ["SCRIPT", "nosuch"],
    ["SCRIPT"],
    *(["EVAL", "return 1", count, "a"] for count in ["-1", "2", "x", ""]),
    ["EVAL_RO", "return redis.call('del', 'a')", "0"],
    ["MULTI"],
    ["EVAL", "return redis.call('incr', 'n')", "0"],
    ["EVAL", "error('x')", "0"],
    ["EVAL", "return redis.call('incr', KEYS[1])", "1", "n"],
    ["EXEC"],
]

# The shapes of script that locks, rate limiters and cache plugins send, each with its calls.
RELEASE = """
if redis.call('get', KEYS[1]) ~= ARGV[1] then return 0 end
return redis.call('del', KEYS[1])
"""
LOCK_ALL = """
for _, key in ipairs(KEYS) do
    if redis.call('exists', key) == 1 then return 0 end
end
for _, key in ipairs(KEYS) do redis.call('set', key, ARGV[1], 'PX', ARGV[2]) end
return #KEYS
"""
LIMIT = """
local used = redis.call('incrby', KEYS[1], tonumber(ARGV[1]))
if used == tonumber(ARGV[1]) then redis.call('expire', KEYS[1], math.ceil(ARGV[2] / 1000)) end
return {used, redis.call('ttl', KEYS[1]) > 0, used <= 3}
"""
FLUSH_PREFIX = """
redis.replicate_commands()
local cursor, removed = 0, 0
repeat
    local page = redis.call('SCAN', cursor, 'MATCH', ARGV[1] .. '*', 'COUNT', 2)
    cursor = tonumber(page[1])
    if #page[2] > 0 then removed = removed + redis.call('UNLINK', unpack(page[2])) end
until cursor == 0
return removed
"""
REENTER = """
local is_free = redis.call('exists', KEYS[1]) == 0
if not is_free and redis.call('hexists', KEYS[1], ARGV[1]) == 0 then return 'taken' end
local depth = redis.call('hincrby', KEYS[1], ARGV[1], ARGV[2])
if depth > 0 then redis.call('pexpire', KEYS[1], 900000) else redis.call('del', KEYS[1]) end
return depth
"""
SLIDING_WINDOW = """
local now, span = tonumber(ARGV[1]), tonumber(ARGV[2])
redis.call('zremrangebyscore', KEYS[1], '-inf', '(' .. now - span)
if redis.call('zcard', KEYS[1]) < 3 then return redis.call('zadd', KEYS[1], now, 'at ' .. now) end
local oldest = redis.call('zrange', KEYS[1], 0, 0, 'withscores')
return {false, oldest, tostring(oldest[2] + span - now)}
"""
TOKEN_BUCKET = """
local state, now = redis.call('hmget', KEYS[1], 'tokens', 'at'), tonumber(ARGV[1])
local tokens = math.min(2, (tonumber(state[1]) or 2) + (now - (state[2] or now)) / 7)
local is_allowed = tokens >= 1
redis.call('hset', KEYS[1], 'tokens', is_allowed and tokens - 1 or tokens, 'at', now)
return {is_allowed, redis.call('hgetall', KEYS[1])}
"""
FLUSH_TAGS = """
local names = redis.call('sunion', unpack(KEYS))
table.sort(names)
for _, name in ipairs(names) do redis.call('del', 'item:' .. name) end
for _, tag in ipairs(KEYS) do redis.call('rename', tag, 'old:' .. tag) end
return cjson.encode(names)
"""
MOMENTS = [f"{1_700_000_000 + step * 1.375 + 0.000_001:.6f}" for step in range(12)]
USES = [
    *(["EVAL", REENTER, "1", "lock", owner, "1"] for owner in "aba"),
    *(["EVAL", REENTER, "1", "lock", owner, "-1"] for owner in "baa"),
    *(["EVAL", SLIDING_WINDOW, "1", "window", now, "6"] for now in MOMENTS),
    *(["EVAL", TOKEN_BUCKET, "1", "bucket", now] for now in MOMENTS),
    ["MSET", "item:1", "", "item:x", "", "item:kept", ""],
    ["SADD", "red", "1", "x"],
    ["SADD", "blue", "x", "y"],
    ["EVAL", FLUSH_TAGS, "2", "red", "blue"],
    ["EVAL", FLUSH_TAGS, "1", "red"],
    *[["EVAL", LOCK_ALL, "2", "app:a", "app:b", "token", "900000"]] * 2,
    *(["EVAL", RELEASE, "1", "app:a", token] for token in ["other", "token", "token"]),
    *[["EVAL", LIMIT, "1", "app:rate", "2", "900500"]] * 2,
    ["MSET", *(word for number in range(300) for word in (f"{'app' * (number % 2)}:{number}", ""))],
    ["EVAL", FLUSH_PREFIX, "0", "app:"],
    ["DBSIZE"],
]


@pytest.fixture(params=["2", "3"])
def clients(request):
    clients = [Client(os.environ[name]) for name in ("RESP_PORT", "REDIS_PORT")]
    for client in clients:
        client.ask("HELLO", request.param)
        client.ask("FLUSHALL")
    return clients


def compare(clients, commands):
    answers = [(command, *(client.ask(*command) for client in clients)) for command in commands]
    differences = [
        f"{command}\n  {ours}\n  {theirs}" for command, ours, theirs in answers if ours != theirs
    ]
    assert not differences, "\n".join(differences)


@pytest.mark.parametrize("group", ["VALUES", "CALLS", "ERRORS", "SYNTAX", "LANGUAGE", "LIBRARIES"])
def test_scripts_match(clients, group):
    scripts = globals()[group].strip().split("\n")
    compare(clients, [["EVAL", script, "2", "a", "b", "1", "x"] for script in scripts])


def test_scripts_on_collections_match(clients):
    scripts = COLLECTIONS.strip().split("\n")
    compare(clients, [["EVAL", script, "2", "a", "b"] for script in scripts])


def test_first_lines_match(clients):
    compare(clients, [[name, script, "0"] for script in SHEBANGS for name in ("EVAL", "EVAL_RO")])


def test_numbers_match(clients):
    script = """local n = tonumber(ARGV[1])
        return {n, n .. '', redis.call('echo', n), {double = n}, cjson.encode(n), cmsgpack.pack(n)}"""
    rng = random.Random(1)
    numbers = [
        f"{rng.choice('+-')}{rng.randrange(1, 10 ** rng.randint(1, 18))}e{rng.randint(-22, 6)}"
        for _ in range(2000)
    ]
    compare(clients, [["EVAL", script, "0", number] for number in numbers])


def test_usual_scripts_match(clients):
    compare(clients, USES)


def test_commands_match(clients):
    compare(clients, COMMANDS)
