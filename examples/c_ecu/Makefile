CONTROLLER ?= ../pi/pi.c
INCLUDE ?= ../../src/coldloop/include
OUT ?= ecu

MSGPACK := $(shell pkg-config --exists msgpack-c && echo msgpack-c || echo msgpack)
PACKAGES := libzmq $(MSGPACK) zlib
FLAGS := -O2 -ffp-contract=off -Wall -Wextra -Werror

# Always build, since file times do not show that CONTROLLER names another file.
.PHONY: all clean
all:
	$(CC) $(FLAGS) $(CFLAGS) -I$(INCLUDE) $(shell pkg-config --cflags $(PACKAGES)) ecu.c wire.c $(CONTROLLER) \
		-o $(OUT) $(LDFLAGS) $(shell pkg-config --libs $(PACKAGES)) -lm

clean:
	rm -f $(OUT)
