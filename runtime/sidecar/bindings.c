/* The responses that reminders and subscriptions have in common. */
#include "runtime/sidecar/job.h"

void binding_respond_found(struct job *job, struct bytes array)
{
    const struct bytes elements = bytes_slice(array, 1, array.size - 2);
    if (!job->single)
        job_respond_with(job, 200, TYPE_JSON, array);
    else if (elements.size)
        job_respond_with(job, 200, TYPE_JSON, elements);
    else if (job->nil_on_absent)
        job_respond_with(job, 200, TYPE_JSON, BYTES("null"));
    else
        job_respond_with(job, 404, TYPE_BARE_TEXT, BYTES(""));
}

/* The Python SDK needs the content type on the 204. */
void binding_respond_stored(struct job *job, bool replaced)
{
    job_respond_with(job, replaced ? 200 : 204, TYPE_BARE_TEXT, BYTES("OK"));
}

void binding_respond_removed(struct job *job, uint64_t count)
{
    if (job->single && count == 0 && !job->nil_on_absent)
        job_respond_with(job, 404, TYPE_BARE_TEXT, BYTES(""));
    else
        job_respond_count(job, TYPE_BARE_TEXT, count);
}
