#include "net/tls/context.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <stdlib.h>
#include <time.h>

/* Of the chain that a stranger may make us hold. */
enum { CHAIN_BYTES_MAX = 32 * 1024 };

struct tls {
    SSL_CTX *context;
    char *authority, *authority_text, *certificate, *key, *revoked;
    bool allow_tls12, skip_verification;
    struct tls_expiry expiry;
};

const char *tls_take_reason(void)
{
    const unsigned long code = ERR_get_error();
    ERR_clear_error();
    const char *reason =
        ERR_SYSTEM_ERROR(code) ? strerror(ERR_GET_REASON(code)) : ERR_reason_error_string(code);
    return reason ? reason : "OpenSSL gives no reason";
}

/* Without this, OpenSSL would ask for it on the terminal, and the loop would stand still. */
static int refuse_passphrase(char *into, int size, int writing, void *context)
{
    return -1;
}

/* Only HTTP's clients ask, and without an answer they would not speak HTTP/2. */
static int choose_protocol(SSL *session, const unsigned char **chosen, unsigned char *size,
                           const unsigned char *offered, unsigned offered_size, void *context)
{
    static const unsigned char ours[] = "\x02h2\x08http/1.1";
    return SSL_select_next_proto((unsigned char **)chosen, size, ours, sizeof ours - 1, offered,
                                 offered_size) == OPENSSL_NPN_NEGOTIATED
               ? SSL_TLSEXT_ERR_OK
               : SSL_TLSEXT_ERR_NOACK;
}

static bool trust_text(SSL_CTX *context, const char *pem)
{
    BIO *text = BIO_new_mem_buf(pem, -1);
    bool trusted = false;
    for (X509 *each; text && (each = PEM_read_bio_X509(text, NULL, NULL, NULL)); X509_free(each))
        trusted |= X509_STORE_add_cert(SSL_CTX_get_cert_store(context), each) == 1;
    BIO_free(text);
    ERR_clear_error(); /* Reading ends with one. */
    return trusted;
}

static int load_files(const struct tls *tls, SSL_CTX *context, struct error *error)
{
    const int result = tls_load_revoked(context, tls->revoked, error);
    if (result < 0)
        return result;
    if (tls->authority_text && !trust_text(context, tls->authority_text))
        return fail(error, -EINVAL, "the certificate authority holds no certificate in PEM");
    if (!tls->authority && !tls->authority_text)
        SSL_CTX_set_default_verify_paths(context);
    else if (tls->authority && !SSL_CTX_load_verify_file(context, tls->authority))
        return fail(error, -EINVAL, "cannot use %s as the certificate authority, in PEM: %s",
                    tls->authority, tls_take_reason());
    if (tls->authority || tls->authority_text) /* It need not be a root. */
        X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(context), X509_V_FLAG_PARTIAL_CHAIN);
    if (!tls->certificate)
        return 0;
    if (!SSL_CTX_use_certificate_chain_file(context, tls->certificate))
        return fail(error, -EINVAL, "cannot use %s as a certificate, in PEM: %s", tls->certificate,
                    tls_take_reason());
    if (!SSL_CTX_use_PrivateKey_file(context, tls->key, SSL_FILETYPE_PEM) ||
        !SSL_CTX_check_private_key(context))
        return fail(error, -EINVAL, "cannot use %s as the key of %s, in PEM with no passphrase: %s",
                    tls->key, tls->certificate, tls_take_reason());
    return 0;
}

static uint64_t expiry_of(const X509 *certificate)
{
    struct tm end;
    const time_t seconds =
        ASN1_TIME_to_tm(X509_get0_notAfter(certificate), &end) ? timegm(&end) : 0;
    return seconds > 0 ? (uint64_t)seconds : 0;
}

/* Only our own chain counts, since a file may list a retired authority as well. */
static struct tls_expiry find_expiry(SSL_CTX *context)
{
    X509 *own = SSL_CTX_get0_certificate(context);
    if (!own)
        return (struct tls_expiry){0};
    struct tls_expiry expiry = {.own = expiry_of(own)};
    STACK_OF(X509) *intermediates = NULL;
    SSL_CTX_get0_chain_certs(context, &intermediates);
    X509_STORE_CTX *check = X509_STORE_CTX_new();
    CHECK(check && X509_STORE_CTX_init(check, SSL_CTX_get_cert_store(context), own, intermediates));
    X509_STORE_CTX_set_flags(check, X509_V_FLAG_PARTIAL_CHAIN);
    (void)X509_verify_cert(check); /* It builds the chain even if that has expired. */
    const STACK_OF(X509) *chain = X509_STORE_CTX_get0_chain(check);
    for (int i = 1; i < sk_X509_num(chain); i++) {
        const uint64_t end = expiry_of(sk_X509_value(chain, i));
        expiry.authority = expiry.authority ? min_u64(expiry.authority, end) : end;
    }
    X509_STORE_CTX_free(check);
    ERR_clear_error();
    return expiry;
}

struct tls_expiry tls_expiry(const struct tls *tls)
{
    return tls->expiry;
}

int tls_reload(struct tls *tls, struct error *error)
{
    ERR_clear_error();
    SSL_CTX *context = SSL_CTX_new(TLS_method());
    if (!context)
        return fail(error, -ENOTSUP, "OpenSSL does not start: %s", tls_take_reason());
    SSL_CTX_set_min_proto_version(context, tls->allow_tls12 ? TLS1_2_VERSION : TLS1_3_VERSION);
    SSL_CTX_set_verify(context, tls->skip_verification ? SSL_VERIFY_NONE : SSL_VERIFY_PEER,
                       tls_refuse_revoked);
    SSL_CTX_set_max_cert_list(context, CHAIN_BYTES_MAX);
    /* Output may grow, and so move, while a write waits to be repeated. */
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    SSL_CTX_set_default_passwd_cb(context, refuse_passphrase);
    SSL_CTX_set_alpn_select_cb(context, choose_protocol, NULL);

    /* No resumption: every connection is judged by the files as they are now. */
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_TICKET);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_num_tickets(context, 0);

    const int result = load_files(tls, context, error);
    SSL_CTX_free(result < 0 ? context : tls->context);
    if (result == 0) {
        tls->context = context;
        tls->expiry = find_expiry(context);
    }
    return result;
}

static char *copy_path(const char *path)
{
    return path ? must_strdup(path) : NULL;
}

int tls_open(const struct tls_options *options, struct tls **opened, struct error *error)
{
    CHECK(!options->certificate == !options->key);
    struct tls *tls = NEW(struct tls);
    *tls = (struct tls){
        .authority = copy_path(options->authority),
        .authority_text = copy_path(options->authority_text),
        .certificate = copy_path(options->certificate),
        .key = copy_path(options->key),
        .revoked = copy_path(options->revoked),
        .allow_tls12 = options->allow_tls12,
        .skip_verification = options->skip_verification,
    };
    const int result = tls_reload(tls, error);
    if (result < 0)
        tls_close(tls);
    else
        *opened = tls;
    return result;
}

void tls_close(struct tls *tls)
{
    if (!tls)
        return;
    SSL_CTX_free(tls->context);
    free(tls->authority);
    free(tls->authority_text);
    free(tls->certificate);
    free(tls->key);
    free(tls->revoked);
    free(tls);
}

SSL *tls_new_session(const struct tls *tls)
{
    SSL *session = SSL_new(tls->context);
    CHECK(session);
    return session;
}

bool tls_identify(X509 *certificate, struct tls_identity *identity)
{
    if (!certificate)
        return false;
    const X509_NAME *subject = X509_get_subject_name(certificate);
    const int at = X509_NAME_get_index_by_NID(subject, NID_commonName, -1);
    unsigned char *name = NULL;
    const int size =
        at < 0 ? -1
               : ASN1_STRING_to_UTF8(&name,
                                     X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, at)));
    const bool usable = size > 0 && size < TLS_NAME_MAX && !memchr(name, 0, (size_t)size);
    if (usable) {
        /* A certificate that lists no usage is good for any, but names nobody a server. */
        *identity = (struct tls_identity){
            .server = (X509_get_extension_flags(certificate) & EXFLAG_XKUSAGE) &&
                      (X509_get_extended_key_usage(certificate) & XKU_SSL_SERVER),
            .fingerprint = tls_fingerprint_of(certificate),
        };
        memcpy(identity->name, name, (size_t)size);
    }
    OPENSSL_free(name);
    return usable;
}

bool tls_revokes(const struct tls *tls, const struct tls_fingerprint *fingerprint)
{
    return tls_context_revokes(tls->context, fingerprint);
}

bool tls_own_identity(const struct tls *tls, struct tls_identity *identity)
{
    return tls_identify(SSL_CTX_get0_certificate(tls->context), identity);
}
