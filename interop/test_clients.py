"""Stock clients, with their default settings."""

import os
import subprocess

import django.conf
import pytest
import redis

PORT = os.environ["RESP_PORT"]


@pytest.fixture(autouse=True)
def client():
    client = redis.Redis(host="127.0.0.1", port=int(PORT))
    client.flushall()
    return client


def test_redis_py(client):
    assert client.set("k", b"\xff", ex=100) and client.get("k") == b"\xff"
    for atomic in (True, False):
        pipeline = client.pipeline(transaction=atomic)
        assert pipeline.set("n", 1).incr("n").mget("n", "x").execute() == [True, 2, [b"2", None]]
    with client.pipeline() as pipeline:
        pipeline.watch("n")
        client.incr("n")
        pipeline.multi()
        with pytest.raises(redis.WatchError):
            pipeline.incr("n").execute()
    assert sorted(client.scan_iter()) == [b"k", b"n"]
    assert client.info()["db0"]["expires"] == 1
    assert client.config_get("databases") == {"databases": "16"}


def test_django():
    backend = "django.core.cache.backends.redis.RedisCache"
    location = f"redis://127.0.0.1:{PORT}"
    django.conf.settings.configure(CACHES={"default": {"BACKEND": backend, "LOCATION": location}})
    from django.core.cache import cache

    cache.set_many({"a": {"b": [1]}, "n": 1}, 100)
    assert cache.get_many(["a", "x"]) == {"a": {"b": [1]}}
    assert (cache.incr("n"), cache.add("n", 5), cache.touch("n", None)) == (2, False, True)
    assert cache.delete("a") and cache.clear() and not cache.has_key("n")


def cli(*arguments, **options):
    command = ["redis-cli", "-h", "127.0.0.1", "-p", PORT, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def test_redis_cli():
    commands = "".join(f"SET key{n} {'x' * (n + 1)}\r\n" for n in range(1000))
    assert "errors: 0, replies: 1000" in cli("--pipe", input=commands, timeout=60)
    assert len(set(cli("--scan", timeout=60).split())) == 1000
    assert "key999" in cli("--bigkeys", timeout=60).split("summary")[1]
    command = ["stdbuf", "-oL", "redis-cli", "-h", "127.0.0.1", "-p", PORT, "--stat"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as stat:
        lines = [stat.stdout.readline() for _ in range(3)]
        stat.kill()
    assert lines[2].split()[0] == "1000"
