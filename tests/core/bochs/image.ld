/* A flat image, which rom.S enters at its first byte. */
ENTRY(start)
SECTIONS {
    . = 0x100000;
    .text : { *(.start) *(.text .text.*) }
    .data : { *(.rodata .rodata.* .data .data.* .got .got.plt) }
    lanes_checks : { KEEP(*(lanes_checks)) }
    .bss : { zeros = .; *(.bss .bss.*) zeros_end = .; }
    /DISCARD/ : { *(.eh_frame .note.*) }
}
