/* A bank written the ordinary way, for tools/soaking/bank.py. No method guards against its retries.
 *
 *   bank host PORT    hosts it; the payment provider listens on that port of the loopback
 *   bank client       calls for each line `TAG TYPE ID METHOD ARGUMENT`, with the tag as its
 *                     idempotency key, and prints `TAG ok RESULT` or `TAG error MESSAGE` */
#include <arpa/inet.h>
#include <keel/actor.h>
#include <keel/topics.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "engine/base/base.h"

enum { OPENING_BALANCE = 100 };

static uint16_t provider_port;

/* The argument of a transfer, and its event: `NUMBER FROM TO AMOUNT`. */
struct transfer {
    char number[24], from[24], to[24], amount[24];
    char receipt[64];
};

static struct transfer transfer_in(struct keel_bytes text)
{
    struct transfer transfer = {0};
    CHECK(sscanf(text.data, "%23s %23s %23s %23s", transfer.number, transfer.from, transfer.to,
                 transfer.amount) == 4);
    return transfer;
}

static long number_in(const char *text)
{
    return strtol(text, NULL, 10);
}

static int read_number(struct keel *self, const char *key, long *number)
{
    struct keel_bytes stored;
    const int status = keel_get(self, key, &stored);
    *number = number_in(stored.data);
    return status == -ENOENT ? 0 : status;
}

static int add(struct keel *self, const char *key, long more)
{
    long number;
    const int status = read_number(self, key, &number);
    char text[24];
    (void)snprintf(text, sizeof text, "%ld", number + more);
    return status < 0 ? status : keel_set(self, key, keel_text(text));
}

static int get(struct keel *self, struct keel_bytes key)
{
    long number;
    const int status = read_number(self, key.data, &number);
    return status < 0 ? status : keel_returnf(self, "%ld", number);
}

/* ---- An Account holds what it has gained since its opening ---- */

static int withdraw(struct keel *self, struct keel_bytes amount)
{
    long gain;
    const int status = read_number(self, "gain", &gain);
    if (status < 0)
        return status;
    if (OPENING_BALANCE + gain < number_in(amount.data))
        return keel_fail_terminal(self, "not enough money");
    return add(self, "gain", -number_in(amount.data));
}

static int deposit(struct keel *self, struct keel_bytes amount)
{
    return add(self, "gain", number_in(amount.data));
}

/* ---- A Teller makes transfers ---- */

static int ask_provider(void *context, const char *key, struct keel_bytes *result)
{
    struct transfer *transfer = context;
    const struct sockaddr_in address = {.sin_family = AF_INET,
                                        .sin_port = htons(provider_port),
                                        .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    const int provider = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    CHECK(provider >= 0);
    const bool answered =
        connect(provider, (const struct sockaddr *)&address, sizeof address) == 0 &&
        dprintf(provider, "%s %s\n", key, transfer->number) > 0 &&
        recv(provider, transfer->receipt, sizeof transfer->receipt - 1, MSG_WAITALL) > 0;
    CHECK(close(provider) == 0);
    *result = keel_text(transfer->receipt);
    return answered ? 0 : -EIO;
}

static int make_transfer(struct keel *self, struct keel_bytes argument)
{
    struct transfer transfer = transfer_in(argument);
    const struct keel_bytes amount = keel_text(transfer.amount);
    int status = keel_call(self, keel_actor("Account", transfer.from), "withdraw", amount, NULL);
    if (status < 0)
        return status;
    struct keel_bytes receipt;
    if (keel_step(self, "clear", ask_provider, &transfer, &receipt) < 0)
        return keel_fail_retry(self, "the provider did not answer");
    status = keel_call(self, keel_actor("Account", transfer.to), "deposit", amount, NULL);
    if (status == 0)
        status = add(self, "transfers", 1);
    if (status == 0)
        status = keel_publish_keyed(self, "transfers", keel_text(transfer.from), argument);
    return status < 0 ? status : keel_return(self, receipt);
}

/* ---- The Ledger works every account out again from the events ---- */

static int open_ledger(struct keel *self, struct keel_bytes unused)
{
    const struct keel_topic_options topic = {.size = sizeof topic, .partitions = 4};
    const struct keel_subscription subscription = {
        .size = sizeof subscription, .topic = "transfers", .method = "book", .from_start = true};
    const int status = keel_topic_create(self, "transfers", &topic);
    return status < 0 && status != -EEXIST ? status
                                           : keel_subscribe(self, keel_self(self), &subscription);
}

static int book(struct keel *self, struct keel_bytes event)
{
    const struct transfer transfer = transfer_in(event);
    int status = add(self, transfer.from, -number_in(transfer.amount));
    if (status == 0)
        status = add(self, transfer.to, number_in(transfer.amount));
    return status < 0 ? status : add(self, "transfers", 1);
}

/* ---- The processes ---- */

static int host(void)
{
    const struct keel_method account[] = {
        {"withdraw", withdraw}, {"deposit", deposit}, {"get", get}, {0}};
    const struct keel_method teller[] = {{"transfer", make_transfer}, {"get", get}, {0}};
    const struct keel_method ledger[] = {{"open", open_ledger}, {"book", book}, {"get", get}, {0}};
    const size_t size = sizeof(struct keel_type);
    const struct keel_type *types[] = {
        &(struct keel_type){
            .size = size, .name = "Account", .atomic_methods = account, .pipelined = true},
        &(struct keel_type){
            .size = size, .name = "Teller", .atomic_methods = teller, .retries = KEEL_FOREVER},
        &(struct keel_type){
            .size = size, .name = "Ledger", .atomic_methods = ledger, .pipelined = true},
        NULL};
    return keel_main(&(struct keel_options){.size = sizeof(struct keel_options), .types = types});
}

static void answered(void *tag, int status, struct keel_bytes result)
{
    if (status == 0 || status == -EREMOTEIO) /* Anything else says that this process is ending. */
        CHECK(dprintf(STDOUT_FILENO, "%s %s %s\n", (const char *)tag, status ? "error" : "ok",
                      (const char *)result.data) > 0);
    free(tag);
}

static int client(void)
{
    struct keel *keel;
    if (keel_open(&(struct keel_options){.size = sizeof(struct keel_options)}, &keel) < 0) {
        (void)fprintf(stderr, "%s\n", keel_error());
        return EXIT_FAILURE;
    }
    for (char line[256]; fgets(line, sizeof line, stdin);) {
        char *rest = line;
        const char *tag = strsep(&rest, " "), *type = strsep(&rest, " "), *id = strsep(&rest, " "),
                   *method = strsep(&rest, " "), *argument = strsep(&rest, "\n");
        CHECK(argument);
        const struct keel_call_options options = {.size = sizeof options, .idempotency_key = tag};
        keel_call_async(keel, keel_actor(type, id), method, keel_text(argument), &options, answered,
                        must_strdup(tag));
    }
    keel_close(keel);
    return EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return client();
    provider_port = (uint16_t)number_in(argv[2]);
    return host();
}
