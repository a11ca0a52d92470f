/* When a node may acknowledge a record. A cluster keeps the mode that it was founded with. */
#ifndef KEEL_LOG_FORMAT_DURABILITY_H
#define KEEL_LOG_FORMAT_DURABILITY_H

/* These numbers are sent. The manifest stores each of them plus one. */
enum durability {
    DURABILITY_SYNC = 0,       /* Once it is on stable storage. */
    DURABILITY_REPLICATED = 1, /* Once it is written to the operating system. */
};

static inline const char *durability_name(enum durability durability)
{
    if (durability == DURABILITY_SYNC)
        return "sync";
    return durability == DURABILITY_REPLICATED ? "replicated" : "unknown";
}

#endif
