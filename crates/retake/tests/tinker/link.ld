/* The build defines BASE. */
SECTIONS {
    . = BASE - SIZEOF(.header);
    .header : { *(.header) }
    .text BASE : { *(.start) *(.text*) *(.rodata*) *(.data*) . = ALIGN(16); }
    paragraphs = SIZEOF(.text) / 16;
    .reset BASE + 0xfff0 : { *(.reset) }
    .bss BASE + 0x10000 : { bss_start = .; *(.bss*) . = ALIGN(16); }
    bss_words = SIZEOF(.bss) / 4;
    /DISCARD/ : { *(.note*) *(.eh_frame*) *(.comment) }
}
