/* The floor: a bare UDP echo that does all that coldloop does to be quick, and nothing else.
 *
 * It takes the arguments of echo.c. It probes for a millisecond before each deadline and spins up to it, and while a
 * datagram is expected, neither end sleeps. A datagram's first byte says whether another will follow. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { SIZE = 128, LEAD_NS = 2400000, PROBING_NS = 1000000, CLOCK_ONLY_NS = 40000, SPIN_NS = 1100000 };
static char frame[SIZE];

static int64_t monotonic_ns(void) {
    struct timespec reading;
    clock_gettime(CLOCK_MONOTONIC, &reading);
    return reading.tv_nsec + INT64_C(1000000000) * reading.tv_sec;
}

static int take(int udp, int stays_awake, struct sockaddr_in *from) {
    socklen_t size = sizeof *from;
    for (int64_t until_ns = monotonic_ns() + SPIN_NS; stays_awake && monotonic_ns() < until_ns;) {
        sched_yield();
        if (recvfrom(udp, frame, SIZE, MSG_DONTWAIT, (struct sockaddr *)from, &size) >= 0) return 1;
    }
    return recvfrom(udp, frame, SIZE, 0, (struct sockaddr *)from, &size) >= 0;
}

static int serve(int udp, struct sockaddr_in address) {
    socklen_t size = sizeof address;
    if (bind(udp, (struct sockaddr *)&address, size) || getsockname(udp, (struct sockaddr *)&address, &size)) return 1;
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);
    while (take(udp, frame[0], &address)) {
        sendto(udp, frame, SIZE, 0, (struct sockaddr *)&address, size);
        if (!frame[0]) sched_yield();
    }
    return 1;
}

static void round_trip(int udp, char more_follows) {
    struct sockaddr_in from;
    frame[0] = more_follows;
    if (send(udp, frame, SIZE, 0) < 0 || !take(udp, 1, &from)) exit(1);
}

int main(int argc, char **argv) {
    struct sockaddr_in address = {.sin_family = AF_INET};
    int udp = socket(AF_INET, SOCK_DGRAM, 0);
    if ((argc != 3 && argc != 6) || inet_pton(AF_INET, argv[2], &address.sin_addr) != 1) return 2;
    if (argc == 3) return serve(udp, address);

    int64_t tick_ns = atoll(argv[4]), count = atoll(argv[5]), *late_ns = calloc(2 * count, sizeof *late_ns);
    int64_t *trip_ns = late_ns + count, lead_ns = tick_ns / 4 < LEAD_NS ? tick_ns / 4 : LEAD_NS;
    address.sin_port = htons(atoi(argv[3]));
    if (!late_ns || connect(udp, (struct sockaddr *)&address, sizeof address)) return 1;
    int dma_latency = open("/dev/cpu_dma_latency", O_WRONLY);
    if (dma_latency >= 0 && write(dma_latency, &(int32_t){0}, 4) != 4) close(dma_latency);
    int64_t deadline_ns = (monotonic_ns() / 20000000 + 2) * 20000000 + 2500000; /* Between the kernel's own ticks. */
    for (int64_t tick = 0; tick < count; tick++, deadline_ns += tick_ns) {
        int64_t wake_ns = deadline_ns - lead_ns, sampled_ns;
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &(struct timespec){wake_ns / 1000000000, wake_ns % 1000000000}, NULL);
        while ((sampled_ns = monotonic_ns()) < deadline_ns)
            if (deadline_ns - sampled_ns < PROBING_NS && deadline_ns - sampled_ns > CLOCK_ONLY_NS) round_trip(udp, 1);
        round_trip(udp, 0);
        trip_ns[tick] = monotonic_ns() - sampled_ns;
        late_ns[tick] = sampled_ns - deadline_ns;
    }
    for (int64_t tick = 0; tick < count; tick++) printf("%lld %lld\n", (long long)late_ns[tick], (long long)trip_ns[tick]);
    return 0;
}
