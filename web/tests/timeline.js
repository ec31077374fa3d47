// The timeline of sample.c, against what the command line says of the same recording.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { sample } from "./linux.js";
import { button, field, region, sees, shown, until, visit } from "./support.js";

const hex = (value) => `0x${value.toString(16)}`;
const writing = ({ calls }, text) => calls.find(({ name, args }) => name === "write" && args[1].includes(text));
const parameter = (page, name) => new URLSearchParams(page.url().split("?")[1]).get(name);
const consoleText = (page) => region(page, "Console").locator(".xterm-rows").innerText();
const textOf = async (locator) => (await locator.textContent()).replace(/\s+/g, "");

async function enter(page, label, text) {
  await field(page, label).fill(text);
  await page.keyboard.press("Enter");
}

const inUserMode = ({ calls }) => ({ step: calls[0].returned });

/** Opens the timeline with the parameters that `query` gives for the recording. */
function timelineTest(name, query, use) {
  test(name, async () => {
    const recording = await sample();
    await visit(`${recording.route}?${new URLSearchParams(query(recording))}`, async (page) => {
      await page.getByRole("listbox").waitFor();
      await shown(page);
      await use(page, recording);
    });
  });
}

timelineTest(
  "processes are lanes, and calls are listed as text",
  () => ({}),
  async (page, { calls }) => {
    const timeline = region(page, "Timeline");
    const child = timeline.getByRole("button", { name: /^uname/ });
    await sees(region(page, "System calls"), calls.length.toLocaleString("en-US"));
    await field(page, "Filter calls").fill("ENOENT");
    await sees(page.getByRole("option"), '"/<img src=x onerror=alert(1)>\\u{202e}.txt"');
    await sees(page.getByRole("option"), '"/not\\xffutf8"');
    assert.equal(await page.locator("main img, main script").count(), 0);

    await field(page, "Filter calls").fill("");
    await child.click();
    await page.getByRole("option", { name: '["uname", "-s"]' }).first().waitFor();
    assert.deepEqual(new Set(await page.locator(".call .who").allTextContents()), new Set(["sample", "uname"]));
    await field(page, "Failed").check();
    await until(
      async () =>
        (await page.getByRole("option").count()) === calls.filter((call) => call.error && call.process === 1).length,
    );
  },
);

timelineTest(
  "the slider shows the console and the screen of its moment",
  () => ({}),
  async (page, recording) => {
    const redness = () =>
      field(page, "The guest's screen").evaluate(
        (canvas) => canvas.getContext("2d").getImageData(400, 300, 1, 1).data[0],
      );
    const middle = recording.calls.find(({ name }) => name === "getppid").step;
    await field(page, "Position").fill(`${recording.last_step}`);
    await shown(page, recording.last_step);
    await sees(region(page, "Console"), "after");
    assert.match(await consoleText(page), /before two words\n[^]*<script>alert\(2\)<\/script>link\n/);
    assert.equal(await page.title(), "sample · retake");
    assert((await redness()) > 128);

    await field(page, "Position").fill(`${middle}`);
    await shown(page, middle);
    await until(async () => /before two words/.test(await consoleText(page)) && !/after/.test(await consoleText(page)));
    assert.equal(await redness(), 0);

    const [line] = recording.ask("console");
    await region(page, "Console")
      .locator(".xterm-screen")
      .dblclick({ position: { x: 20, y: 5 } });
    await shown(page, line.step + line.delays.at(-1) + 1);
    await enter(page, "Step", `${line.step + line.delays[3]}`);
    await until(async () => (await consoleText(page)).trim() === line.text.slice(0, 3).trim());
  },
);

timelineTest("moves are merged, and an answer that has been overtaken is never shown", inUserMode, async (page) => {
  const first = await shown(page);
  const [asked, held] = [[], []];
  await page.route("**/moment", (route) => {
    asked.push(route.request().postDataJSON().step);
    return asked.length === 1 ? held.push(route) : route.continue();
  });
  const seen = await page.evaluateHandle(() => {
    const [texts, code] = [new Set(), document.querySelector(".disassembly")];
    const note = () => texts.add(code.querySelector("[aria-current=true]").textContent);
    new MutationObserver(note).observe(code, { subtree: true, characterData: true, childList: true });
    return note();
  });
  await field(page, "Position").fill(`${first + 1}`);
  await until(() => held.length > 0);
  for (const distance of [2, 3, 4]) await field(page, "Position").fill(`${first + distance}`);
  assert.equal(await region(page, "Registers").getAttribute("aria-busy"), "true");
  await held[0].continue();
  await shown(page, first + 4);
  assert.deepEqual(asked, [first + 1, first + 4]);
  assert.equal(await seen.evaluate(({ size }) => size), 2, "only the old instruction and the last one");
});

timelineTest("steps go both ways, and mark the registers that the trace changes", inUserMode, async (page, { ask }) => {
  const first = await shown(page);
  const trace = ask("trace", "--from", first, "--count", 8);
  const current = region(page, "Disassembly").locator("[aria-current=true]");
  const marked = region(page, "Registers").locator("button:has(mark)");
  for (const { step, pc, instruction, changes } of trace) {
    assert.equal(await textOf(current), (pc.slice(2) + instruction).replace(/\s+/g, ""));
    await page.keyboard.press("ArrowRight");
    await shown(page, step + 1);
    const marks = (await marked.allTextContents()).map((text) => text.split(" ")).filter(([name]) => name !== "rip");
    assert.deepEqual(Object.fromEntries(marks.map(([name, digits]) => [name, hex(BigInt(`0x${digits}`))])), changes);
  }
  await button(page, "Step back").click();
  await shown(page, first + 7);
  assert((await textOf(current)).startsWith(trace[7].pc.slice(2)));
});

timelineTest(
  "a click on a system call goes there, in the list and in the lanes",
  () => ({ search: "write" }),
  async (page, recording) => {
    const call = writing(recording, "after");
    await page.getByRole("option", { name: '"after' }).click();
    await shown(page, call.step);
    await sees(region(page, "Disassembly").locator("[aria-current=true]"), "syscall");
    await page.getByRole("option", { name: '"after', selected: true }).waitFor();

    // Far down the whole list, which follows the position.
    await field(page, "Filter calls").fill("");
    await page.locator(`[aria-selected=true][aria-posinset="${recording.calls.indexOf(call) + 1}"]`).waitFor();
    await button(page, "Previous system call").click();
    await shown(page, recording.calls[recording.calls.indexOf(call) - 1].step);

    const [target, plot] = [recording.calls[0], field(page, "Lanes")];
    await page.evaluate(
      (hash) => (location.hash = hash),
      `${recording.route}?from=${target.step - 50}&to=${target.step + 50}`,
    );
    await shown(page, recording.first_step);
    await page.locator(".lanes[aria-busy=false]").waitFor();
    const lane = await page
      .getByRole("button", { name: /^sample/ })
      .first()
      .boundingBox();
    const box = await plot.boundingBox();
    await page.mouse.click(box.x + box.width / 2 + 2, lane.y + 10);
    await sees(plot, `${target.name}(`);
    await shown(page, target.step);
    await page.keyboard.press("0");
    await until(() => parameter(page, "from") === null);
  },
);

const atSecret = (recording) => ({ step: writing(recording, "after").step, memory: hex(recording.secret) });

timelineTest("a click on a byte goes to its last writer, and Back returns", atSecret, async (page, recording) => {
  const memory = region(page, "Memory");
  const [byte, address] = [memory.getByRole("gridcell").nth(4), hex(recording.secret + 4n)];
  const write = recording.ask("accesses", "--address", address, "--writes").find(({ data }) => data === "64");
  await sees(memory, "swordfish");
  await byte.click();
  await sees(memory.getByRole("status"), `is about to write 1 byte at ${address}: 64`);
  await shown(page, write.step);
  assert((await textOf(region(page, "Disassembly").locator("[aria-current=true]"))).startsWith(write.pc.slice(2)));
  assert.equal(await byte.textContent(), "00");

  await page.keyboard.press("ArrowRight");
  await shown(page, write.step + 1);
  assert.deepEqual(await memory.locator("mark[role=gridcell]").allTextContents(), ["64"]);
  await page.goBack();
  await shown(page, atSecret(recording).step);
});

timelineTest("memory can be searched, and a byte with no writer says so", atSecret, async (page, recording) => {
  await button(page, "Find in memory").click();
  await enter(page, "What", "swordfish");
  await page.getByRole("dialog").getByRole("button", { name: /^0x/ }).first().click();
  await until(() => parameter(page, "physical"));
  await shown(page);
  assert.equal(await page.getByRole("gridcell", { selected: true }).textContent(), "73");

  await field(page, "Physical").uncheck();
  await enter(page, "Address, register or kernel symbol", "linux_banner");
  await sees(region(page, "Memory"), "Linux version");
  await shown(page);
  await page.getByRole("gridcell").first().click();
  await sees(region(page, "Memory"), "The recording has no earlier write");
  assert.equal(await shown(page), atSecret(recording).step);
});

timelineTest(
  "the URL keeps the position, the zoom and the memory",
  () => ({}),
  async (page, recording) => {
    const { step } = writing(recording, "after");
    await field(page, "Position").fill(`${step}`);
    await enter(page, "Address, register or kernel symbol", hex(recording.secret));
    await button(page, "Zoom in").click();
    await until(() => parameter(page, "from"));
    const ruler = await field(page, "Lanes").locator(".ruler").innerText();
    await page.reload();
    await shown(page, step);
    await sees(region(page, "Memory"), "swordfish");
    assert.equal(await field(page, "Lanes").locator(".ruler").innerText(), ruler);

    await page.goto(page.url().replace(/\?.*/, "?step=99999999999999&from=x&to=-1&cpu=9&byte=zz&process=&memory=<b>"));
    await shown(page, recording.last_step);
    await sees(page.getByRole("alert"), "“<b>” is not a hexadecimal number");
  },
);

timelineTest("steps and addresses are taken as people type them", atSecret, async (page, recording) => {
  const { step } = atSecret(recording);
  const spellings = [
    (n) => n.toLocaleString("en-US"),
    (n) => n.toLocaleString("de-DE"),
    (n) => ` ${n.toLocaleString("fr-FR")} `,
    hex,
  ];
  for (const [index, spell] of [...spellings, () => "+1"].entries()) {
    await enter(page, "Step", spell(step - 4 + index));
    await shown(page, step - 4 + index);
  }
  await enter(page, "Step", "1.5");
  assert.match(await field(page, "Step").evaluate((input) => input.validationMessage), /Give a step/);

  const digits = recording.secret.toString(16);
  for (const text of [
    ` 0X${digits.toUpperCase()} `,
    `00000000\`00${digits}`,
    `${digits}h`,
    `${digits}:`,
    `$RSP - rsp + ${digits}`,
  ]) {
    await enter(page, "Address, register or kernel symbol", text);
    await shown(page);
    assert.equal(await page.getByRole("rowheader").first().textContent(), digits.padStart(8, "0"), text);
  }
});

timelineTest(
  "a scenario is exported",
  () => ({}),
  async (page) => {
    await button(page, "Export…").click();
    const row = page.getByRole("group", { name: "screenshot" });
    await button(row, "Make").click();
    const [download] = await Promise.all([page.waitForEvent("download"), row.getByRole("link").click()]);
    assert.equal(readFileSync(await download.path()).toString("latin1", 1, 4), "PNG");
  },
);
