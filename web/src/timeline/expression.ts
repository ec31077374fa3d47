import type { Register } from "../api/types.ts";

const OTHER_NAMES: Record<string, string[] | undefined> = {
  sp: ["rsp", "esp"],
  pc: ["rip", "eip"],
  fp: ["x29", "rbp", "ebp"],
  lr: ["x30"],
};

function registerNamed(name: string, registers: Register[]) {
  const names = [name.toLowerCase(), ...(OTHER_NAMES[name.toLowerCase()] ?? [])];
  return registers.find((register) => names.includes(register.name.toLowerCase()));
}

/** An address as a sum of registers, hexadecimal numbers and kernel symbols, such as `$rsp + 0x20` or `jiffies`. */
export async function evaluate(text: string, registers: Register[], lookUp: (symbol: string) => Promise<string>) {
  const valueOf = async (term: string) => {
    const register = registerNamed(term.replace(/^[$%]/, ""), registers);
    if (register) return register.value;
    // Debuggers and listings group digits in several ways, and end an address with a colon or an h.
    const digits = /^(?:0x)?([\da-f]+)h?:?$/i.exec(term.replace(/(?<=[\da-f])[`_\s](?=[\da-f]{4})/gi, ""))?.[1];
    if (digits && digits.replace(/^0+/, "").length > 16) throw new Error(`${term} has more than 64 bits.`);
    if (digits) return `0x${digits}`;
    if (/^[a-z_][\w.]*$/i.test(term)) return lookUp(term);
    throw new Error(`“${term || text}” is not a hexadecimal number, a register or a kernel symbol.`);
  };
  const [first = "", ...rest] = text
    .normalize("NFKC")
    .replace(/[−–]/g, "-")
    .split(/([+-])/);
  let sum = BigInt(await valueOf(first.trim()));
  for (let index = 0; index < rest.length; index += 2) {
    sum += (rest[index] === "-" ? -1n : 1n) * BigInt(await valueOf(rest[index + 1]?.trim() ?? ""));
  }
  return BigInt.asUintN(64, sum);
}
