//! Lua scripts: that they are atomic, confined and bounded. `interop/test_scripts.py` compares
//! their replies with Redis's.

mod common;

use std::io::{ErrorKind, Write};

use common::resp::{Client, set};
use common::{Server, eventually, http, larder};

const UNDONE: &str = "its writes were undone";

fn send(client: &mut Client, words: &[&str]) {
    let bulks: String = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    client.send(format!("*{}\r\n{bulks}", words.len()));
}

/// `rest` is the number of keys, the keys and the arguments.
fn send_eval(client: &mut Client, script: &str, rest: &str) {
    send(client, &["EVAL", script].into_iter().chain(rest.split(' ')).collect::<Vec<_>>());
}

fn eval(client: &mut Client, script: &str, rest: &str) -> String {
    send_eval(client, script, rest);
    client.reply()
}

fn load(client: &mut Client, script: &str) -> String {
    send(client, &["SCRIPT", "LOAD", script]);
    client.reply()
}

/// Each script must end with an error that names `flag`, and leave no write behind.
#[track_caller]
fn expect_limit(server: &Server, flag: &str, scripts: &[&str]) {
    let mut client = server.redis();
    client.expect(&[("SET k before EX 1000", "+OK")]);
    for script in scripts {
        let whole = format!("redis.call('set', KEYS[1], 'after') {script}");
        let reply = eval(&mut client, &whole, "1 k");
        assert!(reply.contains(flag) && reply.contains(UNDONE), "{script}: {reply:.200}");
        client.expect(&[("GET k", "before"), ("EXPIRE k 1000 NX", ":0")]);
    }
    assert_eq!(server.metric("larder_buffered_bytes"), 0.0);
}

#[test]
fn no_client_sees_half_a_script_whether_or_not_it_declares_its_keys() {
    const TRANSFER: &str = "redis.call('decr', KEYS[1]) return redis.call('incr', ARGV[1])";
    const SUM: &str = "return (redis.call('get', 'a') or 0) + (redis.call('get', 'b') or 0)";
    let server = Server::start("--threads 4 --shards 16");
    std::thread::scope(|scope| {
        for rest in ["2 a b b", "1 a b", "2 a b b", "1 a b"] {
            let mut client = server.redis();
            scope.spawn(move || {
                for _ in 0..300 {
                    assert!(eval(&mut client, TRANSFER, rest).starts_with(':'));
                    assert_eq!(eval(&mut client, SUM, "2 a b"), ":0");
                    let both = client.ask("MGET a b");
                    let (a, b) = both[2..both.len() - 1].split_once(' ').unwrap();
                    assert_eq!(a, b);
                }
            });
        }
    });
    server.redis().expect(&[("MGET a b", "[-1200 1200]")]);
}

#[test]
fn a_script_that_starts_again_takes_effect_once() {
    let mut server = Server::start("");
    let mut client = server.redis();
    let script = "redis.call('append', KEYS[1], 'x') redis.log(redis.LOG_WARNING, 'said\\nonce')
        for i = 1, 1e5 do end
        if not pcall(redis.call, 'append', 'undeclared', 'y') then return 'caught' end
        return redis.call('dbsize')";
    assert_eq!(eval(&mut client, script, "1 k"), ":2");
    client.expect(&[("MGET k undeclared", "[x y]")]);
    assert!(client.ask("INFO commandstats").contains("cmdstat_append:calls=2,"));
    server.signal("TERM");
    assert_eq!(server.rest_of_log().matches("said\\nonce").count(), 1);
}

#[test]
fn a_slow_script_holds_up_only_its_own_shard_even_with_one_thread() {
    let mut server = Server::start("--threads 1 --shards 8 --script-timeout 1h --log-level debug");
    let (mut runner, mut admin) = (server.redis(), server.redis());
    admin.expect(&[("SCRIPT KILL", "-NOTBUSY No scripts in execution right now.")]);
    send_eval(&mut runner, "redis.call('set', KEYS[1], 1) while true do end", "1 k");
    server.await_line("is slow");

    let mut waiter = server.redis();
    waiter.send("GET k\r\n");
    // Some of these keys share the script's shard, but not all.
    let others: Vec<_> = (0..16).map(|_| server.connect("redis")).collect();
    for (number, mut other) in others.iter().enumerate() {
        other.write_all(format!("SET other{number} 1\r\n").as_bytes()).unwrap();
        other.set_nonblocking(true).unwrap();
    }
    let is_waiting = |error: std::io::Error| error.kind() == ErrorKind::WouldBlock;
    eventually(|| others.iter().any(|other| !other.peek(&mut [0]).is_err_and(is_waiting)));

    admin.expect(&[("SCRIPT KILL", "+OK")]);
    let reply = runner.reply();
    assert!(reply.contains("SCRIPT KILL") && reply.contains(UNDONE), "{reply}");
    assert_eq!(waiter.reply(), "$-1");
}

#[test]
fn http_requests_that_wait_for_a_slow_script_leave_the_worker_free() {
    let mut server = Server::start("--threads 1 --shards 1 --script-timeout 1h --log-level debug");
    let (mut runner, mut admin) = (server.redis(), server.redis());
    send_eval(&mut runner, "redis.call('set', KEYS[1], 1) while true do end", "1 k");
    server.await_line("is slow");
    let waiting = [("GET", "k", 404), ("DELETE", "k", 404), ("PUT", "other", 201)].map(
        |(method, key, status)| {
            (server.begin(&format!("{method} /api/v1/cache/{key}"), ""), status)
        },
    );
    // A later connection is answered only once the worker has met those requests.
    for _ in 0..3 {
        server.redis().expect(&[("PING", "+PONG")]);
    }
    admin.expect(&[("SCRIPT KILL", "+OK")]);
    for (mut stream, status) in waiting {
        assert_eq!(http::receive(&mut stream).status, status);
    }
}

#[test]
fn the_time_limit_cannot_be_caught_or_outlasted() {
    let scripts = [
        "while true do end",
        "redis.call('set', 'undeclared', 1) repeat until false",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do xpcall(spin, spin) end end spin()",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "while true do redis.pcall('get', KEYS[1]) end",
        "return pcall(string.find, ('a'):rep(100), ('a*'):rep(30) .. 'b')",
        "return (('a'):rep(1e6):gsub('.-b', ''))",
        "local a = ('a'):rep(4e6) local b = a:sub(2e6) .. 'b' while true do a:find(b, 1, true) end",
        "local a, t = ('a'):rep(4e6), {} local b = a .. 'b'
         for i = 1, 2e4 do t[i] = i % 2 == 0 and a or b end table.sort(t)",
        "local t = {} for i = 1, 60 do t = {t, t} end cjson.encode(t)",
        "local t = {} for i = 1, 99 do t[i] = t end cmsgpack.pack(t)",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
        "while true do loadstring(('x = 1 '):rep(1000)) end",
    ];
    let server = Server::start("--script-timeout 50ms --max-buffered 1GiB");
    expect_limit(&server, "--script-timeout", &scripts);
    let mut client = server.redis();
    let set = "return ('a'):rep(1e6):find('[' .. ('b'):rep(1e5) .. 'a]*c')";
    assert!(eval(&mut client, set, "0").starts_with('-'));
    client.expect(&[("EXISTS undeclared", ":0")]);
}

#[test]
fn the_memory_limit_cannot_be_caught() {
    let scripts = [
        "local t = {} while true do t[#t + 1] = {} end",
        "pcall(string.rep, 'x', 1e9)",
        "xpcall(function() return ('x'):rep(1e9) end, function() return 1 end)",
        "coroutine.resume(coroutine.create(string.rep), 'x', 1e9)",
        "pcall(coroutine.wrap(function() local s = 'x' while true do s = s .. s end end))",
        "local s, t = ('x'):rep(1e5), {} for i = 1, 999 do t[i] = s end pcall(table.concat, t)",
        "local s, t = ('x'):rep(1e5), {} for i = 1, 999 do t[i] = s end pcall(cjson.encode, t)",
        "local s, t = ('x'):rep(1e5), {} for i = 1, 999 do t[i] = s end return t",
        "pcall(cjson.decode, '[' .. ('{},'):rep(1e5) .. '1]')",
        "pcall(cmsgpack.unpack, ('\\144'):rep(1e5))",
        "pcall(redis.pcall, 'get', 'large')",
    ];
    let server = Server::start("--max-script-memory 1MiB --script-timeout 1m");
    let mut client = server.redis();
    client.send(set("large", 2 << 20));
    assert_eq!(client.reply(), "+OK");
    expect_limit(&server, "--max-script-memory", &scripts);
    assert_eq!(
        eval(&mut client, "for i = 1, 1e4 do local s = ('x'):rep(999) .. i end", "0"),
        "$-1"
    );
}

#[test]
fn a_long_error_is_cut_short() {
    let server = Server::start("");
    let reply = eval(&mut server.redis(), "return {err = ('x'):rep(1e6)}", "0");
    assert_eq!(reply, format!("-{}", "x".repeat(64 << 10)));
}

#[test]
fn a_script_draws_on_the_memory_for_buffers() {
    let server = Server::start("--max-buffered 2MiB --max-script-memory 64MiB");
    expect_limit(&server, "--max-buffered", &["local s = ('x'):rep(4e6) return s:len()"]);
}

#[test]
fn depth_is_bounded_in_replies_calls_and_source() {
    let server = Server::start("--max-script-reply-depth 3 --script-timeout 1m");
    let scripts = ["return {{{{}}}}", "local t = {} t.map = {t} return t"];
    expect_limit(&server, "--max-script-reply-depth", &scripts);
    let mut client = server.redis();
    assert_eq!(eval(&mut client, "return {{{{ok = 'x'}}}}", "0"), "[[[+x]]]");
    let deep = [
        "local function f() return 1 + f() end f()".into(),
        "local function f() loadstring('return ' .. ('x+'):rep(990) .. 1)
         string.gsub('a', '.', f) end f()"
            .into(),
        "local function f() coroutine.wrap(f)() end f()".into(),
        "cmsgpack.unpack(('\\145'):rep(1e5))".into(),
        "cjson.encode_max_depth(1e9) local t = {} t[1] = t cjson.encode(t)".into(),
        format!("return {}", "(".repeat(100_000)),
        format!("return {}1", "1+".repeat(100_000)),
        format!("return x{}", ".x".repeat(100_000)),
        "if x then else".repeat(10_000) + " end",
        " ".repeat(1 << 20),
    ];
    for script in deep {
        let reply = eval(&mut client, &script, "0");
        assert!(reply.starts_with("-ERR"), "{script:.60}: {reply:.200}");
    }
}

#[test]
fn a_script_whose_undo_log_outgrows_the_limit_goes_on_without_it() {
    let server = Server::start("--max-script-memory 1MiB --max-script-reply-depth 1");
    let mut client = server.redis();
    for removal in [
        "redis.call('del', unpack(KEYS))",
        "redis.call('flushdb')",
        "for _, key in ipairs(KEYS) do redis.call('del', key) end",
    ] {
        for (ending, reply) in [("return 'done'", "done"), ("return {{}}", "writes may stand")] {
            for key in ["a", "b", "c"] {
                client.send(set(key, 600_000));
                assert_eq!(client.reply(), "+OK");
            }
            assert!(eval(&mut client, &format!("{removal} {ending}"), "3 a b c").contains(reply));
            client.expect(&[("DBSIZE", ":0")]);
        }
    }
}

#[test]
fn many_edits_of_a_collection_do_not_outgrow_the_undo_log() {
    let server = Server::start("--max-script-memory 1MiB --max-script-reply-depth 1");
    let (mut client, keys) = (server.redis(), format!("1 {}", "k".repeat(5000)));
    let fill = "for n = 1, 1024 do redis.call('zadd', KEYS[1], n, n) end";
    assert_eq!(eval(&mut client, fill, &keys), "$-1");
    for edit in ["'zadd', KEYS[1], 0, 'doubles the table'", "'zremrangebyscore', KEYS[1], 0, 900"] {
        let reply = eval(&mut client, &format!("redis.call({edit}) return {{{{}}}}"), &keys);
        assert!(reply.contains(UNDONE), "{edit}: {reply}");
        assert_eq!(
            eval(&mut client, "return redis.call('zcount', KEYS[1], 0, 999)", &keys),
            ":999"
        );
    }
}

#[test]
fn inside_exec_a_limit_undoes_only_the_script_and_its_select_ends_with_it() {
    let server = Server::start("--script-timeout 1s");
    let mut client = server.redis();
    client.expect(&[("MULTI", "+OK"), ("SET k 1", "+QUEUED")]);
    eval(&mut client, "redis.call('incr', 'k') while true do end", "0");
    eval(&mut client, "redis.call('select', 1) return redis.call('incrby', 'k', 7)", "0");
    client.expect(&[("INCR k", "+QUEUED")]);
    let reply = client.ask("EXEC");
    assert!(reply.contains(UNDONE) && reply.ends_with(" :7 :2]"), "{reply}");
    client.expect(&[("GET k", "2"), ("SELECT 1", "+OK"), ("GET k", "7")]);
}

#[test]
fn a_script_reaches_nothing_outside_and_leaves_nothing_behind() {
    let server = Server::start("--threads 1");
    let mut client = server.redis();
    for name in
        "os io debug require package dofile loadfile getfenv setfenv newproxy print".split(' ')
    {
        assert!(eval(&mut client, &format!("return {name}"), "0").contains("nonexistent global"));
    }
    assert_eq!(
        eval(&mut client, "return {string.dump or 0, loadstring('\\6\\3') or 0}", "0"),
        "[:0 :0]"
    );

    assert!(eval(&mut client, "error({})", "0").starts_with("-ERR unknown error"));

    let writable = "local seen, found = {}, {}
        local function visit(path, value)
            if type(value) ~= 'table' or seen[value] then return end
            seen[value] = true
            if pcall(rawset, value, 'mark', 1) or pcall(setmetatable, value, {}) then
                table.insert(found, path)
            end
            for name, inner in pairs(value) do visit(path .. '.' .. name, inner) end
            visit(path .. ' metatable', getmetatable(value))
        end
        visit('_G', _G) visit('string metatable', getmetatable('')) visit('KEYS', KEYS)
        return found";
    assert_eq!(eval(&mut client, writable, "0"), "[KEYS]");

    let observe =
        "local seen = {cjson.encode(1/3), type(redis.call('get', 'none')), #KEYS, ARGV[1]}
        cjson.encode_number_precision(3) redis.setresp(3) KEYS[1] = 'left' return seen";
    for argument in ["a", "b", "c"] {
        let reply = eval(&mut client, observe, &format!("0 {argument}"));
        assert_eq!(reply, format!("[0.33333333333333 boolean :0 {argument}]"));
    }
    let draw = "local number = math.random(1e9) math.randomseed(1) return number";
    let draws: std::collections::HashSet<_> =
        (0..9).map(|_| eval(&mut client, draw, "0")).collect();
    assert!(draws.len() > 5);
}

#[test]
fn loaded_scripts_are_kept_up_to_the_limit_and_evaluated_ones_make_room() {
    let server = Server::start("--max-script-cache-size 8KiB");
    let mut client = server.redis();
    let first = load(&mut client, "return 'first'");
    for number in 0..200 {
        assert_eq!(eval(&mut client, &format!("return {number}"), "0"), format!(":{number}"));
    }
    let mut replies = (0..200).map(|number| load(&mut client, &format!("return -{number}")));
    let loaded = 1 + replies.position(|reply| reply.contains("--max-script-cache-size")).unwrap();
    assert!(client.ask("INFO memory").contains(&format!("number_of_cached_scripts:{loaded}\r")));
    assert_eq!(eval(&mut client, "return 'not stored, but run'", "0"), "not stored, but run");
    client.expect(&[
        (&format!("EVALSHA {first} 0"), "first"),
        ("SCRIPT FLUSH", "+OK"),
        (&format!("EVALSHA {first} 0"), "-NOSCRIPT No matching script. Please use EVAL."),
    ]);
}

#[test]
fn in_a_cluster_a_script_keeps_to_its_own_node() {
    // This node has the slots of "c" and "g", and not that of "a".
    let server = Server::start(
        "--cluster-nodes 127.0.0.1:1,127.0.0.1:2,127.0.0.1:3 --cluster-self 127.0.0.1:2",
    );
    let mut client = server.redis();
    for (first_line, rest, reply) in [
        ("", "1 a a", "-MOVED 15495"),
        ("", "1 c a", "-ERR Script attempted to access a non local key"),
        ("", "1 c g", ":1"),
        (
            "#!lua",
            "1 c g",
            "-ERR Script attempted to access keys that do not hash to the same slot",
        ),
        ("#!lua flags=allow-cross-slot-keys", "1 c g", ":2"),
        ("#!lua flags=no-cluster", "1 c c", "-ERR Can not run script on cluster"),
    ] {
        let got =
            eval(&mut client, &format!("{first_line}\nreturn redis.call('incr', ARGV[1])"), rest);
        assert!(got.starts_with(reply), "{first_line} {rest}: {got}");
    }
}

#[test]
fn with_scripts_off_the_commands_do_not_exist() {
    let server = Server::from(larder("serve --max-memory 64MiB").env("LARDER_SCRIPTS", "off"));
    let mut client = server.redis();
    for command in ["EVAL return 0", "EVALSHA_RO", "SCRIPT FLUSH", "SCRIPT nosuch"] {
        assert!(client.ask(command).starts_with("-ERR unknown command"), "{command}");
    }
    client.expect(&[("COMMAND INFO eval script|load", "[$-1 $-1]")]);
    assert!(!client.ask("COMMAND").contains("eval"));
    assert!(Server::start("").redis().ask("COMMAND").contains("evalsha_ro"));
}
