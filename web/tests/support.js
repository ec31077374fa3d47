// One server and one Chromium for all tests, and the things that several of them need, made on first use.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once as event } from "node:events";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, delimiter, join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

export const ROOT = resolve(import.meta.dirname, "../..");
export const RETAKE = process.env.RETAKE ?? join(ROOT, "target/debug/retake");
export const [USER, PASSWORD] = ["analyst", "open sesame"];
const PATIENCE_MS = 120_000;

export const folder = mkdtempSync(join(tmpdir(), "retake-web-"));
const closers = [async () => rmSync(folder, { recursive: true })];

export async function closeAll() {
  for (const close of closers.splice(0).reverse()) await close();
}

export function once(make) {
  let made;
  return () => (made ??= make());
}

export const run = (program, ...words) =>
  execFileSync(program, words, {
    cwd: folder,
    encoding: "utf8",
    maxBuffer: 1 << 28,
    stdio: ["ignore", "pipe", "inherit"],
    env: { ...process.env, XDG_DATA_HOME: folder },
  });

/** The server's address. */
export const server = once(async () => {
  const child = spawn(RETAKE, ["serve", "--port", "0", "--data", join(folder, "data")], {
    env: { ...process.env, RETAKE_CREDENTIALS: `${USER}:${PASSWORD}` },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const exit = event(child, "exit");
  closers.push(() => child.kill() && exit);
  for await (const line of createInterface(child.stdout)) return line.trim();
  throw new Error("retake serve has printed no address");
});

const browser = once(async () => {
  const places = process.env.PATH.split(delimiter).flatMap((at) => [
    join(at, "chromium"),
    join(at, "chromium-browser"),
  ]);
  const executablePath = places.find(existsSync);
  assert(executablePath, "there is no chromium on the PATH");
  const launched = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  closers.push(() => launched.close());
  return launched;
});

/** A request as a script would make it. */
export async function request(method, path, body) {
  const isJson = body && !Buffer.isBuffer(body);
  const response = await fetch(`${await server()}api${path}`, {
    method,
    headers: {
      Authorization: `Basic ${btoa(`${USER}:${PASSWORD}`)}`,
      "Content-Type": isJson ? "application/json" : "application/octet-stream",
    },
    body: isJson ? JSON.stringify(body) : body,
  });
  assert(response.ok, response.ok ? "" : `${method} ${path}: ${await response.text()}`);
  return response;
}

export const api = async (...words) => (await request(...words)).json();

export const upload = (name, bytes) => api("POST", `/files?${new URLSearchParams({ name })}`, Buffer.from(bytes));

export async function importRecording(path) {
  const { id } = await api("POST", "/scenarios", { name: basename(path), snapshot_id: null });
  const file = await upload(basename(path), readFileSync(path));
  return api("POST", `/scenarios/${id}/record`, { file_id: file.id });
}

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const field = (scope, name) => scope.getByLabel(name, { exact: true });
export const region = (page, name) => page.getByRole("region", { name, exact: true });
export const sees = (scope, text) => scope.getByText(text).first().waitFor();

export async function until(isSo, patience = PATIENCE_MS) {
  for (const deadline = Date.now() + patience; !(await isSo()); await sleep(50)) {
    assert(Date.now() < deadline, `this never came true: ${isSo}`);
  }
}

/** Fills in the open dialog and submits it. A list is a choice of files. */
export async function submit(page, name, fields = {}) {
  const dialog = page.getByRole("dialog");
  for (const [label, value] of Object.entries(fields)) {
    if (!Array.isArray(value)) await field(dialog, label).fill(value);
    else {
      await field(dialog, `Upload: ${label}`).setInputFiles(value);
      await button(dialog.getByRole("group", { name: label, exact: true }), "Remove")
        .nth(value.length - 1)
        .waitFor();
    }
  }
  await button(dialog, name).click();
}

/**
 * Runs `use` on a page in a profile of its own. It fails if the page throws, breaks its content security policy, opens
 * an alert, or asks another server for anything.
 */
export async function visit(route, use, { isSignedIn = true, ...options } = {}) {
  const url = await server();
  const context = await (await browser()).newContext({ viewport: { width: 1440, height: 900 }, ...options });
  context.setDefaultTimeout(Number(process.env.PATIENCE_MS ?? PATIENCE_MS));
  const [page, faults] = [await context.newPage(), []];
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("console", (message) => /Content Security Policy/i.test(message.text()) && faults.push(message.text()));
  page.on(
    "request",
    (sent) => /^http/.test(sent.url()) && new URL(sent.url()).origin !== new URL(url).origin && faults.push(sent.url()),
  );
  page.on("dialog", (dialog) => faults.push(`a dialog: ${dialog.message()}`) && dialog.dismiss());
  try {
    if (isSignedIn) await context.request.post(`${url}api/login`, { data: { user: USER, password: PASSWORD } });
    await page.goto(`${url}#${route}`);
    const result = await use(page);
    assert.deepEqual(faults, []);
    return result;
  } catch (error) {
    const picture = join(ROOT, "target/web-failure.png");
    await page.screenshot({ path: picture }).catch(() => undefined);
    console.error(`The page is in ${picture}.`, ...faults);
    throw error;
  } finally {
    await context.close();
  }
}

/** Waits until the timeline's panels show a step, or any step, and answers with it. */
export async function shown(page, step) {
  const panels = page.locator(step === undefined ? ".panels[data-step]" : `.panels[data-step="${step}"]`);
  const settled = panels.filter({ hasNot: page.locator(".panel[aria-busy=true]") });
  return Number(await settled.getAttribute("data-step"));
}
