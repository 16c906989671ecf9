// Node clients, with the settings that docs/scaling.md gives. test_twemproxy.py starts the proxy.
import assert from "node:assert/strict";
import { test } from "node:test";
import { require, url } from "./packages.mjs";

test("ioredis", async (t) => {
  const settings = { protocol: 2, enableReadyCheck: false, disableClientInfo: true };
  const client = new (require("ioredis"))(url, settings);
  t.after(() => client.disconnect());
  await client.mset("a", "1", "b", "2");
  assert.deepEqual(await client.mget("a", "b", "c"), ["1", "2", null]);
});

test("node-redis", async (t) => {
  const settings = { url, RESP: 2, disableClientInfo: true };
  const client = await require("redis").createClient(settings).connect();
  t.after(() => client.destroy());
  await client.mSet({ d: "1", e: "2" });
  assert.deepEqual(await client.mGet(["d", "e", "f"]), ["1", "2", null]);
});
