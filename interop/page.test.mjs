// The status page in headless Chromium. Each test has a server of its own. If SCREENSHOTS names a
// folder, each leaves a picture there.
import assert from "node:assert/strict";
import { execSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { createInterface } from "node:readline";
import { after, test } from "node:test";
import { require } from "./packages.mjs";

const Redis = require("ioredis");
const browser = await require("playwright-core").chromium.launch({
  executablePath: execSync("command -v chromium", { encoding: "utf8" }).trim(),
  args: [
    "--disable-gpu",
    "--disable-quic",
    "--no-proxy-server",
    "--host-resolver-rules=MAP cache.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ],
});
after(() => browser.close());

async function serve(t, ...flags) {
  const port = flags.includes("--port") ? [] : ["--port", "0"];
  const all = ["serve", "--resp-port", "0", "--max-memory", "16MiB", ...port, ...flags];
  const child = spawn(process.env.LARDER, all, { stdio: ["ignore", "ignore", "pipe"] });
  const exited = once(child, "exit");
  const stop = () => (child.kill("SIGKILL"), exited);
  t.after(stop);
  for await (const line of createInterface(child.stderr)) {
    const ports = / serves .*http:\S+:(\d+).*redis:\S+:(\d+)/.exec(line);
    if (!ports) continue;
    const redis = () => {
      const client = new Redis(Number(ports[2]), "127.0.0.1", { retryStrategy: null, protocol: 2 });
      t.after(() => client.disconnect());
      return client;
    };
    return { url: `http://127.0.0.1:${ports[1]}/`, port: ports[1], redis, stop };
  }
  assert.fail("the server did not start");
}

/** Opens the page, and runs `check`. A script error or a request to another origin fails it. */
async function visit(t, url, options, check) {
  const page = await browser.newPage(options);
  t.after(() => page.close());
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => /Policy|Trusted/.test(line.text()) && faults.push(line.text()));
  page.on("request", (sent) => {
    if (sent.method() !== "GET" || !sent.url().startsWith(url)) faults.push(sent.url());
  });
  await page.goto(url);
  await check(page, (id, hasText) => page.locator(id, { hasText }).waitFor());
  assert.deepEqual(faults, []);
  if (process.env.SCREENSHOTS) {
    await page.screenshot({ path: `${process.env.SCREENSHOTS}/${t.name}.png`, fullPage: true });
  }
}

/** The page's timer can be run forward, but the test must then wait for what it sent. */
async function assertNoMorePolls(page) {
  let polls = 0;
  page.on("request", (sent) => sent.url().endsWith("status") && polls++);
  await page.clock.runFor(20_000);
  await page.evaluate(() => fetch("livez"));
  assert.equal(polls, 0);
}

test("an empty cache says so, as does a server that goes and comes back", async (t) => {
  const server = await serve(t);
  await visit(t, server.url, {}, async (page, shows) => {
    await shows("#health", "The cache is empty");
    await shows("#requests", /^0 a second/);
    await shows("#curve", "Too few reads");
    assert.doesNotMatch(await page.innerText("body"), /NaN|undefined|null|Infinity/);
    await server.stop();
    await shows("#health", /not answering.*figures are from/);
    await shows("main.stale", "Memory");
    await serve(t, "--port", server.port);
    await shows("#health", "The cache is empty");
    assert.equal(await page.locator(".stale").count(), 0);
  });
});

test("hostile names stay text and values stay hidden, on a phone in the dark", async (t) => {
  const server = await serve(t);
  const client = server.redis();
  const markup = ['<img src=x onerror="document.body.remove()">', "</script><b>&amp;</b>"];
  const name = `<svg/onload=document.body.remove()>${"w".repeat(500)}`;
  await client.client("SETNAME", name);
  await client.config("SET", "slowlog-log-slower-than", "0");
  for (const key of [...markup, "W".repeat(9000), "a\u202Eb", Buffer.from([255, 0]), ""]) {
    for (let round = 0; round < 50; round++) await client.set(key, "secret");
  }
  await client.set(markup[0], "secret");
  await assert.rejects(client.lpush("list", "secret"));
  const phone = { viewport: { width: 360, height: 740 }, colorScheme: "dark" };
  await visit(t, server.url, phone, async (page, shows) => {
    for (const key of [...markup, "WWW…", "a\\u{202e}b", "\\xff\\0"]) await shows("#keys", key);
    await shows("#clients", name.slice(0, 100));
    await shows("#slow", `SET ${markup[0]}`);
    await shows("#unsupported", "LPUSH");
    assert.equal(await page.locator("code *, img").count(), 0);
    assert.doesNotMatch(await page.content(), /secret/);
    const look = await page.evaluate(() => ({
      width: document.documentElement.scrollWidth,
      background: getComputedStyle(document.body).backgroundColor.match(/\d+/g).map(Number),
    }));
    assert.equal(look.width, 360);
    assert.ok(Math.max(...look.background) < 64);
  });
});

test("the policy stops markup and scripts that are not the page's own", async (t) => {
  const page = await browser.newPage();
  t.after(() => page.close());
  await page.goto((await serve(t)).url);
  await assert.rejects(page.evaluate(() => (document.body.innerHTML = "<b>")), /TrustedHTML/);
  await assert.rejects(page.addScriptTag({ content: "document.title = 'taken'" }));
});

test("it asks for the password, and tries a wrong one once", async (t) => {
  const server = await serve(t, "--password", "sésame ☃");
  await visit(t, server.url, {}, async (page, shows) => {
    await shows("#health", "needs its password");
    await page.clock.install();
    await page.fill("#password", "barley");
    await page.click("button");
    await shows("#health", "The password is wrong");
    assert.ok(await page.isHidden("main"));
    await assertNoMorePolls(page);
    await page.fill("#password", "sésame ☃");
    await page.keyboard.press("Enter");
    await shows("#memory", "of 16 MiB");
    assert.ok(await page.isHidden("form"));
  });
});

test("under a host name and with no password, it explains the refusal", async (t) => {
  await visit(t, `http://cache.test:${(await serve(t)).port}/`, {}, async (page, shows) => {
    await shows("#health", "only at localhost or an IP address");
    assert.ok(await page.isHidden("main"));
  });
});

test("it draws traffic, and reports a snapshot and a failed one", async (t) => {
  const folder = mkdtempSync(`${tmpdir()}/larder-`);
  t.after(() => rmSync(folder, { recursive: true, force: true }));
  const server = await serve(t, "--snapshot", `${folder}/cache`);
  const client = server.redis();
  await visit(t, server.url, {}, async (page, shows) => {
    await client.multi().set("a", "1").mget("a", "a", "a", "b").exec();
    await client.save();
    await shows("#hits .figure", "75%");
    assert.match(await page.getAttribute("#hits .line", "d"), /^M[\d.]+,25L/);
    await shows("#health", "All is well");
    await shows("#snapshot", "s ago");
    rmSync(folder, { recursive: true });
    await assert.rejects(client.save());
    await shows("#health", /Needs attention.*snapshot failed/);
  });
});

test("it puts the curve into words, and says when the snapshot is loading", async (t) => {
  await visit(t, (await serve(t)).url, {}, async (page, shows) => {
    for (const [percents, reliable, sentence] of [
      [[40, 25, 12, 7, 5, 5], true, "Twice the memory would cut misses from 12% to 7%."],
      [[90, 90, 90, 90, 2, 2], true, "Four times the memory would cut misses from 90% to 2%."],
      [[9, 3, 3, 3, 3, 3], true, "Half the memory would do about as well"],
      [[30, 20, 3, 3, 3, 3], true, "gain little; half would raise misses to 20%."],
      [[40, 25, 12, 7, 5, 5], false, "Too few reads"],
      [[], false, "no memory limit"],
    ]) {
      const points = percents.map((y, x) => ({ max_memory: 2 ** (22 + x), miss_ratio: y / 100 }));
      await page.route("**/miss-curve", (route) => route.fulfill({ json: { points, reliable } }));
      await page.reload();
      await shows("#curve", sentence);
    }
    const json = { error: { code: "loading", message: "" } };
    await page.route("**/status", (route) => route.fulfill({ status: 503, json }));
    await shows("#health", "Loading the snapshot");
  });
});
