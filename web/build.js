// Bundles src into dist. With --check, it writes nothing, and fails unless dist is what src builds.

import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { build } from "esbuild";

process.chdir(import.meta.dirname);

/** The licence files of each package that is bundled. */
const LICENCES = {
  "@novnc/novnc": [
    "LICENSE.txt",
    "AUTHORS",
    "docs/LICENSE.MPL-2.0",
    "docs/LICENSE.BSD-3-Clause",
    "vendor/pako/LICENSE",
  ],
  "@xterm/addon-fit": ["LICENSE"],
  "@xterm/xterm": ["LICENSE"],
  preact: ["LICENSE"],
};

const read = (path) => readFileSync(path, "utf8");

/** xterm.js writes inline styles, which the pages' content security policy forbids. See src/ui/adopted-style.ts. */
const withoutInlineStyles = {
  name: "without-inline-styles",
  setup(bundler) {
    bundler.onLoad({ filter: /@xterm\/xterm\/lib\/xterm\.mjs$/ }, ({ path }) => {
      let contents = read(path);
      for (const [inline, allowed] of [
        ['createElement("style")', 'createElement("adopted-style")'],
        ['.setAttribute("style",', ".style.cssText=("],
      ]) {
        if (!contents.includes(inline)) throw new Error(`xterm.js no longer has ${inline}`);
        contents = contents.replaceAll(inline, allowed);
      }
      return { contents };
    });
  },
};

function licences(inputs) {
  const packages = new Set(inputs.flatMap((path) => /^node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(path)?.[1] ?? []));
  const notices = [...packages].sort().map((name) => {
    if (!LICENCES[name]) throw new Error(`${name} is bundled, so build.js must list its licence`);
    const { version } = JSON.parse(read(`node_modules/${name}/package.json`));
    const texts = LICENCES[name].map((file) => read(`node_modules/${name}/${file}`));
    return `==== ${name} ${version}, whose source is the npm package of that name ====\n\n${texts.join("\n")}`;
  });
  return ["retake's web pages include the following software.\n", ...notices].join("\n");
}

const { outputFiles, metafile } = await build({
  entryPoints: { app: "src/main.tsx" },
  outdir: "dist",
  bundle: true,
  minify: true,
  format: "esm",
  target: ["chrome123", "firefox126", "safari17.5"],
  banner: { js: "/*! Includes Preact, xterm.js and noVNC: see licenses.txt. */" },
  legalComments: "none",
  metafile: true,
  write: false,
  plugins: [withoutInlineStyles],
});

const icon = `data:image/svg+xml,${encodeURIComponent(read("src/icon.svg").trim())}`;
const files = {
  "index.html": read("src/index.html").replace("icon.svg", icon),
  "licenses.txt": licences(Object.keys(metafile.inputs)),
  ...Object.fromEntries(outputFiles.map(({ path, text }) => [basename(path), text])),
};

if (process.argv.includes("--check")) {
  const present = readdirSync("dist");
  const names = new Set([...present, ...Object.keys(files)]);
  const stale = [...names].filter((name) => !present.includes(name) || read(`dist/${name}`) !== files[name]);
  if (stale.length > 0) {
    console.error(`web/dist is not what web/src builds (${stale.join(", ")}). Run \`npm run build\` in web.`);
    process.exit(1);
  }
} else {
  for (const [name, text] of Object.entries(files)) writeFileSync(`dist/${name}`, text);
}
