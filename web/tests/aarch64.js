import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { api, button, field, folder, region, RETAKE, run, sees, shown, submit, visit } from "./support.js";

test("an imported AArch64 recording has a timeline", () => {
  run("aarch64-linux-gnu-as", "-o", "counter.o", join(import.meta.dirname, "counter.s"));
  run("aarch64-linux-gnu-objcopy", "-O", "binary", "counter.o", "Image");
  run(RETAKE, "record", "-o", "counter.rr", "--kernel", "Image", "--memory", "64", "--smp", "2");
  return visit("/scenarios", async (page) => {
    const whenOpened = [];
    await page.route("**/views", async (route) => {
      whenOpened.push(...(await api("GET", "/scenarios?name=counter")).items[0].resources);
      await route.continue();
    });
    await button(page, "Import a recording").click();
    await submit(page, "Import", { Recording: [join(folder, "counter.rr")] });
    await shown(page, 0);
    assert(whenOpened.includes("index"), "a view that opens sooner keeps the index from being made");
    await sees(page, "No Linux process runs in this recording");
    assert.equal(await region(page, "Screen").count(), 0);
    await page.keyboard.press("End");
    await sees(region(page, "Console"), "stored");
    await button(region(page, "Registers"), "x1 0000000040800000").click();
    await page.getByRole("gridcell", { name: "2a" }).click();
    await sees(region(page, "Disassembly").locator("[aria-current=true]"), "x2, [x1]");

    await field(page, "Processor").selectOption("1");
    await button(region(page, "Registers"), "x1 0000000000000000").waitFor();
  });
});
