/* Work for the processors, in loops that run often enough to be compiled. */
#include "tinker.h"

typedef u32 lanes __attribute__((vector_size(16)));
typedef float floats __attribute__((vector_size(16)));
typedef short shorts __attribute__((vector_size(16)));

void *memcpy(void *, const void *, __SIZE_TYPE__);

static volatile u32 plain, atomic;

/* Increments get lost as the schedule has it, but not the atomic ones. */
void race(void)
{
    for (u32 round = 0; round < 2000; round++) {
        plain = plain + 1;
        __atomic_fetch_add(&atomic, round, __ATOMIC_SEQ_CST);
    }
}

static __attribute__((noinline)) u32 recurse(u32 depth, u32 value)
{
    return depth < 2 ? value : recurse(depth - 1, value * 3) ^ recurse(depth - 2, value >> 1) / depth;
}

static u32 integers(u32 value, u32 round)
{
    switch (value % 7) {
    case 0: return (u64)value * 0xfedcba987ull >> 29;
    case 1: return value / (round + 1) + (int)value % 77;
    case 2: return __builtin_bswap32(value) + __builtin_clz(value | 1) + __builtin_ctz(value | 256);
    case 3: return (int8_t)value * (int16_t)(value >> 9) + round;
    case 4: return (int)value < (int)round ? -value : value >> round % 32;
    case 5: return __builtin_add_overflow((int)value, 0x70000000, (int *)&value) + value;
    default: return recurse(value % 5 + 1, value);
    }
}

static u32 fractions(u32 value)
{
    double real = __builtin_sqrt(value + 0.1) / 3;
#ifndef __aarch64__
    long double extended = real;
    __asm__("fsin; fld1; fpatan" : "+t"(extended));
    real += extended * 1e6L;
#endif
    lanes whole = {value, value >> 3, value * 5, ~value};
    floats single = __builtin_convertvector((typeof(whole > 0))whole, floats) * (float)real / 7.0f;
    whole = (lanes)((shorts)whole * (shorts)(whole >> 7)) ^ (lanes)single;
    whole += __builtin_shuffle(whole, (lanes){2, 3, 1, 0}) & (lanes)(single > 0);
    return whole[0] + whole[3] + (int)real;
}

/* Writes a function that returns 16 bits of `value`, and calls it. */
static u32 rewritten(u32 value)
{
    static volatile u32 code[2];
#ifdef __aarch64__
    code[0] = 0x52800000 | (value & 0xffff) << 5, code[1] = 0xd65f03c0;
    __asm__ volatile("dc cvau, %0; dsb ish; ic ivau, %0; dsb ish; isb" : : "r"(code) : "memory");
#else
    code[0] = 0xb8 | (value & 0xffff) << 8, code[1] = 0xc300;
#endif
    u32 total = 0;
    for (u32 round = 0; round < 40; round++)
        total += ((u32(*)(void))code)();
    check(total == (value & 0xffff) * 40, "rewritten code");
    return total;
}

void work(u32 rounds)
{
    u32 value = sum;
    for (u32 round = 0; round < rounds; round++) {
        value += integers(value, round) ^ fractions(value);
        AT(u32, WINDOW + value % (WINDOW_PAGES * PAGE - 3)) += value;
    }
    memcpy((u8 *)WINDOW + PAGE - rounds, (u8 *)WINDOW + 3 * PAGE - 99, 3 * rounds);
    unmap_window();
    race();
    stir(value + rewritten(value) + plain + atomic);
}
