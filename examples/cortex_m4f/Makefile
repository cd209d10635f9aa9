CONTROLLER ?= ../dsmc/dsmc.c
INCLUDE ?= ../../src/coldloop/include
OUT ?= firmware.elf

CHIP := -mthumb -mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard
FLAGS := -std=c99 -O2 -ffp-contract=off -Wall -Wextra -Werror -ffunction-sections -fdata-sections
LINK := -nostartfiles --specs=nano.specs -T board.ld -Wl,--gc-sections

# Always build, since file times do not show that CONTROLLER names another file.
.PHONY: all clean
all:
	arm-none-eabi-gcc $(CHIP) $(FLAGS) $(CFLAGS) -I"$(INCLUDE)" board.c "$(INCLUDE)/coldloop_serial.c" $(CONTROLLER) \
		-o "$(OUT)" $(LINK) -lm

clean:
	rm -f "$(OUT)"
