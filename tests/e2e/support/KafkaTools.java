import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.io.OutputStream;
import java.io.PrintStream;
import java.lang.reflect.InvocationTargetException;
import java.util.Arrays;
import org.apache.kafka.common.utils.internals.Exit;

/** Runs Kafka's tools in one JVM. Each line of input is a class and its arguments. */
public final class KafkaTools {
    private static final PrintStream OUT = System.out;
    private static final PrintStream NOWHERE = new PrintStream(OutputStream.nullOutputStream());
    private static Integer status;

    private static void printTo(PrintStream stream) {
        System.setOut(stream);
        System.setErr(stream);
    }

    /** Some tools catch what this throws, complain, and exit again. None of that counts. */
    private static void exit(int given, String message) {
        status = status == null ? given : status;
        printTo(NOWHERE);
        throw new Error("exited");
    }

    private static int run(String[] words) throws ReflectiveOperationException {
        Object arguments = Arrays.copyOfRange(words, 1, words.length);
        Class<?> tool = Class.forName("org.apache.kafka.tools." + words[0]);
        status = null;
        printTo(OUT);
        try {
            tool.getMethod("main", String[].class).invoke(null, arguments);
            return 0;
        } catch (InvocationTargetException thrown) {
            thrown.getCause().printStackTrace();
            return status == null ? 1 : status;
        }
    }

    public static void main(String[] unused) throws Exception {
        Exit.setExitProcedure(KafkaTools::exit);
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = input.readLine()) != null;) {
            int result = run(line.split(" "));
            OUT.println("\n=== exit " + result);
        }
        Runtime.getRuntime().halt(0);
    }
}
