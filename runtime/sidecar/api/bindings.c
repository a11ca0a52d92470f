/* What reminders and subscriptions have in common. */
#include "runtime/sidecar/api/job.h"

#include <errno.h>

int binding_check(struct bytes route_id, struct bytes id, struct bytes path, struct error *error)
{
    if (id.size && !bytes_equal(id, route_id))
        return fail(error, -EINVAL, "\"id\" differs from the id in the route; leave it out");
    if (envelope_method_of(path).size == 0)
        return fail(error, -EINVAL, "\"path\" must name the method to run, as in \"/ring\"");
    return 0;
}

void binding_respond_found(struct api_job *job, struct bytes array)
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
void binding_respond_stored(struct api_job *job, bool replaced)
{
    job_respond_with(job, replaced ? 200 : 204, TYPE_BARE_TEXT, BYTES("OK"));
}

void binding_respond_removed(struct api_job *job, uint64_t count)
{
    if (job->single && count == 0 && !job->nil_on_absent)
        job_respond_with(job, 404, TYPE_BARE_TEXT, BYTES(""));
    else
        job_respond_count(job, TYPE_BARE_TEXT, count);
}
