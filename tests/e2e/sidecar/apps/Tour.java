// Uses KAR's Java SDK as both caller and host, on Jersey in place of Open Liberty.
import static javax.json.Json.createValue;

import com.ibm.research.kar.Kar;
import com.ibm.research.kar.Kar.Actors;
import com.ibm.research.kar.Kar.Actors.Reminders;
import com.ibm.research.kar.Kar.Actors.State;
import com.ibm.research.kar.actor.ActorRef;
import com.ibm.research.kar.actor.ActorSkeleton;
import com.ibm.research.kar.actor.annotations.Actor;
import com.ibm.research.kar.actor.annotations.Remote;
import com.ibm.research.kar.actor.exceptions.ActorMethodInvocationException;
import com.ibm.research.kar.actor.exceptions.ActorMethodNotFoundException;
import com.ibm.research.kar.liberty.ActorRuntimeResource;
import com.ibm.research.kar.liberty.JSONProvider;
import com.ibm.research.kar.runtime.ActorManager;
import java.net.URI;
import java.time.Duration;
import java.time.Instant;
import java.util.List;
import java.util.Map;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import javax.json.JsonNumber;
import javax.json.JsonValue;
import org.glassfish.jersey.jdkhttp.JdkHttpServerFactory;
import org.glassfish.jersey.server.ResourceConfig;

@Actor
public class Tour extends ActorSkeleton {
    static final BlockingQueue<JsonValue> notes = new LinkedBlockingQueue<>();

    @Remote
    public JsonValue echo(JsonValue value) {
        return value;
    }

    @Remote
    public void note(JsonValue value) {
        notes.add(value);
    }

    @Remote
    public JsonValue reenter(JsonValue value) {
        return Actors.call(this, this, "echo", value);
    }

    @Remote
    public Actors.TailCall increment(JsonNumber number) {
        return new Actors.TailCall(this, "echo", createValue(number.intValue() + 1));
    }

    @Remote
    public void fail() {
        System.out.println("failing");
        throw new IllegalStateException("as asked");
    }

    static void expect(Object expected, Object actual) {
        if (!expected.equals(actual))
            throw new AssertionError("expected " + expected + ", got " + actual);
    }

    static Class<?> failureOf(ActorRef actor, String method) {
        try {
            return Actors.rootCall(actor, method).getClass();
        } catch (RuntimeException failure) {
            return failure.getClass();
        }
    }

    static void tour() throws InterruptedException {
        ActorRef one = Actors.ref("Tour", "one");
        JsonValue five = createValue(5);
        expect(five, Actors.rootCall(one, "reenter", five));
        expect(five, Actors.rootCall(one, "increment", createValue(4)));
        expect(ActorMethodInvocationException.class, failureOf(one, "fail"));
        expect(ActorMethodNotFoundException.class, failureOf(one, "absent"));
        Actors.tell(one, "note", five);
        expect(five, notes.take());

        expect(JsonValue.NULL, State.get(one, "a"));
        expect(List.of(1, 0), List.of(State.set(one, "a", five), State.set(one, "a", five)));
        expect(Map.of("a", five), State.getAll(one));
        expect(2, State.Submap.set(one, "m", Map.of("x", five, "y", five)));
        expect(2, State.Submap.keys(one, "m").length);
        expect(2, State.Submap.size(one, "m"));
        expect(1, State.remove(one, "a"));

        Instant later = Instant.now().plusSeconds(3600);
        Reminders.schedule(one, "note", "later", later, Duration.ofMillis(500), five);
        expect(later, Reminders.getAll(one)[0].getTargetTime());
        Reminders.schedule(one, "note", "now", Instant.now(), null, createValue("reminded"));
        expect(createValue("reminded"), notes.take());
        expect(1, Reminders.cancelAll(one));

        Kar.Events.createTopic("t");
        Kar.Events.subscribe(one, "note", "t");
        Kar.Events.publish("t", createValue("an event"));
        expect(createValue("an event"), notes.take());
        expect(1, Kar.Events.cancelAllSubscriptions(one));
        Kar.Sys.shutdown();
    }

    public static void main(String[] arguments) {
        ActorManager.initialize(List.of("Tour"), List.of("Tour"));
        URI base = URI.create("http://127.0.0.1:" + System.getenv("KAR_APP_PORT") + "/kar/impl/v1/");
        JdkHttpServerFactory.createHttpServer(
            base, new ResourceConfig(ActorRuntimeResource.class, JSONProvider.class));
        if (arguments.length > 0)
            return; // The server runs on, for others to call.
        try {
            tour();
        } catch (Throwable failure) {
            failure.printStackTrace();
            System.exit(1);
        }
        System.out.println("toured");
        System.exit(0);
    }
}
