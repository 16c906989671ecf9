// Stock Node clients, with their default settings.
import assert from "node:assert/strict";
import { test } from "node:test";
import { require, url } from "./packages.mjs";

test("ioredis", async (t) => {
  const client = new (require("ioredis"))(url);
  t.after(() => client.disconnect());
  assert.equal(await client.set("io", "1", "EX", 100), "OK");
  const replies = await client.multi().incr("io").get("io").exec();
  assert.deepEqual(replies, [
    [null, 2],
    [null, "2"],
  ]);
});

test("node-redis", async (t) => {
  const client = await require("redis").createClient({ url }).connect();
  t.after(() => client.destroy());
  await client.mSet({ node: "1" });
  assert.deepEqual(await client.multi().incr("node").ttl("node").exec(), [2, -1]);
  assert.deepEqual(await client.mGet(["node", "none"]), ["2", null]);
});

test("Keyv", async (t) => {
  const keyv = require("@keyv/redis").createKeyv(url, { namespace: "keyv" });
  t.after(() => keyv.disconnect());
  await keyv.set("k", { a: [1] }, 100_000);
  assert.deepEqual(await keyv.get("k"), { a: [1] });
  await keyv.clear();
  assert.equal(await keyv.get("k"), undefined);
});
