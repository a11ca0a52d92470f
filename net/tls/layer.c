/* The stream. OpenSSL reads straight from the bytes that the inner stream hands over, and writes
 * straight into its output, so it never has to wait for room. */
#include <errno.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <pthread.h>

#include "engine/io/address.h"
#include "engine/io/stream_layer.h"
#include "net/tls/context.h"

#define FINISH_TIMEOUT (5 * SECOND)
enum { RECORD_BYTES_MAX = 16 * 1024, OUTPUT_KEEP_BYTES = 256 * 1024 };

struct layer {
    struct stream stream;
    struct stream *inner; /* Null once it has been let go. */
    SSL *session;
    struct bytes incoming;
    bool established;
    bool output_waits;    /* For input. */
    struct timer give_up; /* On the input that stream_finish() waits for. */
};

static struct layer *layer_of(const struct stream *stream)
{
    return CONTAINER_OF(stream, struct layer, stream);
}

/* ---- OpenSSL's side ---- */

static int bio_read(BIO *bio, char *into, size_t capacity, size_t *size)
{
    struct layer *layer = BIO_get_data(bio);
    *size = min_u64(capacity, layer->incoming.size);
    bytes_copy(into, bytes_slice(layer->incoming, 0, *size));
    layer->incoming = bytes_after(layer->incoming, *size);
    BIO_clear_retry_flags(bio);
    if (*size == 0)
        BIO_set_retry_read(bio);
    return *size > 0;
}

static int bio_write(BIO *bio, const char *from, size_t size, size_t *written)
{
    const struct layer *layer = BIO_get_data(bio);
    put_bytes(stream_output(layer->inner), bytes_of(from, size));
    *written = size;
    return 1;
}

static long bio_control(BIO *bio, int command, long number, void *pointer)
{
    return command == BIO_CTRL_FLUSH;
}

static BIO_METHOD *bio_method;

static void make_bio_method(void)
{
    bio_method = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "keel stream");
    CHECK(bio_method && BIO_meth_set_read_ex(bio_method, bio_read) &&
          BIO_meth_set_write_ex(bio_method, bio_write) &&
          BIO_meth_set_ctrl(bio_method, bio_control));
}

/* ---- Ending ---- */

/* Lets the inner stream send what it has, such as the alert that tells the peer why. */
static void let_go(struct layer *layer)
{
    stream_finish(layer->inner);
    layer->inner = NULL;
}

static void end(struct layer *layer, int status)
{
    if (layer->stream.finishing)
        stream_close(&layer->stream);
    else
        stream_ended(&layer->stream, status);
}

static void end_in_failure(struct layer *layer)
{
    const long verdict = SSL_get_verify_result(layer->session);
    const int reason = ERR_GET_REASON(ERR_peek_error());
    const bool alerted = reason > SSL_AD_REASON_OFFSET && reason < SSL_AD_REASON_OFFSET + 256;
    const char *words = tls_take_reason();
    int status = -EKEYREJECTED;
    if (reason == SSL_R_CERTIFICATE_VERIFY_FAILED) {
        layer->stream.failure = must_format("its certificate is not acceptable (%s)",
                                            X509_verify_cert_error_string(verdict));
    } else if (alerted && reason != SSL_R_TLSV1_ALERT_PROTOCOL_VERSION) {
        layer->stream.failure = must_format("it refused our certificate or handshake (%s)", words);
    } else {
        status = -EPROTO;
        layer->stream.failure = must_format(
            "%s (%s)", layer->established ? "TLS failed" : "it does not speak our version of TLS",
            words);
    }
    let_go(layer);
    end(layer, status);
}

/* ---- The owner's side ---- */

static void flush(struct stream *stream)
{
    struct layer *layer = layer_of(stream);
    if (!layer->established && layer->inner)
        return;
    ERR_clear_error();
    struct iovec piece;
    for (size_t at = 0; layer->inner && rope_pieces(&stream->output, at, &piece, 1);
         at += piece.iov_len) {
        if (SSL_write_ex(layer->session, piece.iov_base, piece.iov_len, &(size_t){0}))
            continue;
        /* A message of the peer's, such as a ticket, is partly here. Only input can start that
         * wait, so it meets the first piece, and on_received() sees it end. */
        if (SSL_get_error(layer->session, 0) == SSL_ERROR_WANT_READ && at == 0) {
            layer->output_waits = true;
            return;
        }
        ERR_clear_error(); /* The connection is over, as reading reports. */
        break;
    }
    rope_reset(&stream->output, OUTPUT_KEEP_BYTES);
}

static size_t unsent(const struct stream *stream)
{
    const struct layer *layer = layer_of(stream);
    return layer->inner ? stream_backlog(layer->inner) : 0;
}

static size_t kept(const struct stream *stream)
{
    const struct layer *layer = layer_of(stream);
    return layer->inner ? stream_kept_bytes(layer->inner) : 0;
}

static void receive(struct stream *stream, bool wanted)
{
    struct layer *layer = layer_of(stream);
    if (layer->inner && wanted)
        stream_resume(layer->inner);
    else if (layer->inner)
        stream_pause(layer->inner);
}

static void finish(struct stream *stream)
{
    struct layer *layer = layer_of(stream);
    if (rope_size(&stream->output))
        flush(stream);
    if (rope_size(&stream->output) && !stream->ended) {
        if (!timer_running(&layer->give_up))
            timer_start(stream->loop, &layer->give_up, loop_now(stream->loop) + FINISH_TIMEOUT);
        return;
    }
    if (layer->established && layer->inner) {
        SSL_shutdown(layer->session);
        ERR_clear_error();
        let_go(layer);
    }
    stream_close(stream);
}

static void give_up(struct timer *timer)
{
    stream_close(&CONTAINER_OF(timer, struct layer, give_up)->stream);
}

static void release(struct stream *stream)
{
    struct layer *layer = layer_of(stream);
    timer_stop(stream->loop, &layer->give_up);
    SSL_free(layer->session);
    stream_close(layer->inner);
}

static const struct stream_calls calls = {
    .flush = flush,
    .unsent = unsent,
    .kept = kept,
    .receive = receive,
    .finish = finish,
    .close = release,
};

/* ---- The inner stream's side ---- */

static void establish(struct layer *layer)
{
    layer->established = true;
    if (layer->stream.finishing)
        finish(&layer->stream);
    else if (SSL_is_server(layer->session))
        stream_sent(&layer->stream);
    else
        stream_connected(&layer->stream);
}

static void retry_output(struct layer *layer)
{
    layer->output_waits = false;
    if (layer->stream.finishing)
        finish(&layer->stream);
    else
        stream_sent(&layer->stream);
}

static void on_received(void *context, struct bytes data)
{
    struct layer *layer = context;
    layer->incoming = data;
    while (!layer->stream.closed && layer->inner) {
        uint8_t plain[RECORD_BYTES_MAX];
        size_t size = 0;
        ERR_clear_error();
        const int result = layer->established
                               ? SSL_read_ex(layer->session, plain, sizeof plain, &size)
                               : SSL_do_handshake(layer->session);
        switch (SSL_get_error(layer->session, result)) {
        case SSL_ERROR_NONE:
            if (layer->established)
                stream_received(&layer->stream, bytes_of(plain, size));
            else
                establish(layer);
            break;
        case SSL_ERROR_WANT_READ:
            if (layer->output_waits)
                retry_output(layer);
            return;
        case SSL_ERROR_ZERO_RETURN:
            end(layer, 0);
            return;
        default:
            end_in_failure(layer);
        }
    }
}

static void on_drained(void *context)
{
    stream_sent(&((struct layer *)context)->stream);
}

/* Our protocols frame their own messages, so a close without TLS's farewell hides nothing. */
static void on_ended(void *context, int status)
{
    end(context, status);
}

static const struct stream_handler inner_events = {
    .received = on_received,
    .drained = on_drained,
    .ended = on_ended,
};

static struct layer *layer_over(const struct tls *tls, struct stream *inner)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_bio_method);
    struct layer *layer =
        layer_of(stream_create(stream_loop(inner), &calls, sizeof *layer, stream_peer(inner)));
    layer->inner = inner;
    layer->give_up.fire = give_up;
    layer->session = tls_new_session(tls);
    BIO *bio = BIO_new(bio_method);
    CHECK(bio);
    BIO_set_data(bio, layer);
    BIO_set_init(bio, 1);
    SSL_set_bio(layer->session, bio, bio);
    stream_attach(inner, &inner_events, layer);
    return layer;
}

struct stream *tls_accept(struct tls *tls, struct stream *accepted)
{
    struct layer *layer = layer_over(tls, accepted);
    SSL_set_accept_state(layer->session);
    return &layer->stream;
}

static bool expect_host(SSL *session, const char *host)
{
    if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(session), host))
        return true;
    SSL_set_hostflags(session,
                      X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS | X509_CHECK_FLAG_NEVER_CHECK_SUBJECT);
    return SSL_set1_host(session, host) && SSL_set_tlsext_host_name(session, host);
}

struct stream *tls_connect(struct tls *tls, struct loop *loop, const char *address)
{
    struct layer *layer = layer_over(tls, stream_connect(loop, address));
    struct address parsed;
    /* With a malformed address the inner stream fails by itself. */
    if (address_parse(address, &parsed, NULL) == 0 && expect_host(layer->session, parsed.host))
        SSL_connect(layer->session);
    ERR_clear_error();
    return &layer->stream;
}

bool tls_peer_identity(const struct stream *stream, struct tls_identity *identity)
{
    if (stream->calls != &calls || !layer_of(stream)->established)
        return false;
    const SSL *session = layer_of(stream)->session;
    return SSL_get_verify_result(session) == X509_V_OK &&
           tls_identify(SSL_get0_peer_certificate(session), identity);
}
