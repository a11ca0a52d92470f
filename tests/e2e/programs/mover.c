/* Hosts a type of each kind, and notes what their instances do in the file `journal`. */
#include <keel/actor.h>
#include <stdio.h>
#include <unistd.h>

static FILE *journal;

static int note(struct keel *self, const char *what)
{
    const struct keel_ref actor = keel_self(self);
    return fprintf(journal, "%d %s/%s %s\n", getpid(), actor.type, actor.id, what) < 0 ? -EIO : 0;
}

static int activate(struct keel *self)
{
    return note(self, "activate");
}

static int deactivate(struct keel *self)
{
    return note(self, "deactivate");
}

static int work(struct keel *self, struct keel_bytes argument)
{
    return note(self, argument.data);
}

int main(void)
{
    journal = fopen("journal", "ae");
    if (!journal || setvbuf(journal, NULL, _IOLBF, 0))
        return 1;
    const struct keel_method methods[] = {{"work", work}, {0}};
    const struct keel_type plain = {.size = sizeof plain,
                                    .name = "Plain",
                                    .methods = methods,
                                    .activate = activate,
                                    .deactivate = deactivate,
                                    .atomic = true};
    struct keel_type piped = plain;
    piped.name = "Piped";
    piped.pipelined = true;
    const struct keel_type *types[] = {&plain, &piped, NULL};
    return keel_main(&(struct keel_options){
        .size = sizeof(struct keel_options), .types = types, .idle_ms = KEEL_FOREVER});
}
