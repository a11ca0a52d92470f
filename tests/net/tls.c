/* The TLS stream against a server that is not ours: OpenSSL, driven by hand. */
#include "net/tls/tls.h"

#include <openssl/ssl.h>

#include "tests/engine/rig.h"

/* A session ticket with this much in it takes several of the smallest records. */
enum { SMALLEST_RECORD_BYTES = 512, TICKET_FILLER_BYTES = 2000, MESSAGE_BYTES = 100 << 10 };

struct stranger {
    struct probe wire;
    SSL *session;
    struct buffer plain;
};

static int fill_ticket(SSL *session, void *unused)
{
    static const uint8_t filler[TICKET_FILLER_BYTES];
    return SSL_SESSION_set1_ticket_appdata(SSL_get_session(session), filler, sizeof filler);
}

static void certify(SSL_CTX *context)
{
    EVP_PKEY *key = EVP_EC_gen("P-256");
    X509 *certificate = X509_new();
    X509_gmtime_adj(X509_getm_notBefore(certificate), 0);
    X509_gmtime_adj(X509_getm_notAfter(certificate), 3600);
    assert_true(X509_set_pubkey(certificate, key) && X509_sign(certificate, key, EVP_sha256()) &&
                SSL_CTX_use_certificate(context, certificate) &&
                SSL_CTX_use_PrivateKey(context, key));
    X509_free(certificate);
    EVP_PKEY_free(key);
}

static SSL *new_server_session(void)
{
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());
    certify(context);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_max_send_fragment(context, SMALLEST_RECORD_BYTES);
    SSL_CTX_set_session_ticket_cb(context, fill_ticket, NULL, NULL);
    SSL *session = SSL_new(context);
    SSL_CTX_free(context);
    SSL_set_bio(session, BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
    SSL_set_accept_state(session);
    return session;
}

/* Decrypts what has arrived, and returns how much plain text there is by now. */
static size_t take_in(struct stranger *stranger)
{
    struct buffer *input = &stranger->wire.input;
    BIO_write(SSL_get_rbio(stranger->session), input->data, (int)input->size);
    input->size = 0;
    uint8_t plain[4096];
    for (size_t size; SSL_read_ex(stranger->session, plain, sizeof plain, &size);)
        put_bytes(&stranger->plain, bytes_of(plain, size));
    return stranger->plain.size;
}

/* Sends one whole record, if there is any. */
static bool send_record(struct stranger *stranger)
{
    enum { HEADER_BYTES = 5 };
    BIO *made = SSL_get_wbio(stranger->session);
    uint8_t record[2 * SMALLEST_RECORD_BYTES];
    if (BIO_read(made, record, HEADER_BYTES) != HEADER_BYTES)
        return false;
    const int size = record[3] << 8 | record[4];
    assert_in_range(size, 1, sizeof record - HEADER_BYTES);
    assert_int_equal(BIO_read(made, record + HEADER_BYTES, size), size);
    put_bytes(stream_output(stranger->wire.stream), bytes_of(record, HEADER_BYTES + (size_t)size));
    return true;
}

static size_t converse(struct stranger *stranger)
{
    const size_t size = take_in(stranger);
    while (send_record(stranger))
        continue;
    return size;
}

struct conversation {
    struct server server;
    struct tls *tls;
    struct probe client;
    struct stranger stranger;
};

/* Returns once the stranger has the client's first byte. */
static void conversation_open(struct conversation *talk, struct loop *loop)
{
    *talk = (struct conversation){.stranger.session = new_server_session()};
    server_open(&talk->server, loop, "127.0.0.1");
    const struct tls_options options = {.skip_verification = true};
    assert_int_equal(tls_open(&options, &talk->tls, NULL), 0);
    probe_attach(&talk->client, tls_connect(talk->tls, loop, talk->server.address));
    TURN_UNTIL(loop, talk->server.count == 1);
    probe_attach(&talk->stranger.wire, talk->server.streams[0]);
    put_pattern(stream_output(talk->client.stream), 0, 1);
    TURN_UNTIL(loop, converse(&talk->stranger) == 1);
}

static void conversation_close(struct conversation *talk)
{
    probe_close(&talk->client);
    probe_close(&talk->stranger.wire);
    server_close(&talk->server);
    SSL_free(talk->stranger.session);
    buffer_free(&talk->stranger.plain);
    tls_close(talk->tls);
}

static void write_during_a_split_ticket(struct loop *loop, bool finish)
{
    struct conversation talk;
    conversation_open(&talk, loop);
    struct probe *client = &talk.client;
    struct stranger *stranger = &talk.stranger;

    /* The byte and the ticket's first record leave in one send, so both are read together. */
    assert_int_equal(SSL_write(stranger->session, "!", 1), 1);
    assert_true(SSL_new_session_ticket(stranger->session) && SSL_do_handshake(stranger->session));
    assert_true(send_record(stranger));
    assert_true(send_record(stranger));
    TURN_UNTIL(loop, client->received_bytes == 1);

    put_shared_pattern(stream_rope(client->stream), 1, MESSAGE_BYTES);
    rig_idle(loop, MILLISECOND);
    assert_int_equal(stream_backlog(client->stream), MESSAGE_BYTES);
    if (finish) {
        stream_finish(client->stream);
        client->stream = NULL;
    }
    TURN_UNTIL(loop, converse(stranger) == 1 + MESSAGE_BYTES);
    assert_pattern(buffer_bytes(&stranger->plain), 0);
    conversation_close(&talk);
}

static void output_waits_for_the_rest_of_a_split_ticket(void **state)
{
    write_during_a_split_ticket(*state, false);
}

static void finishing_waits_for_it_too(void **state)
{
    write_during_a_split_ticket(*state, true);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        LOOP_TEST(output_waits_for_the_rest_of_a_split_ticket),
        LOOP_TEST(finishing_waits_for_it_too),
    };
    return rig_run(tests, COUNT_OF(tests));
}
