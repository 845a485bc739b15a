import java.io.BufferedReader;
import java.io.File;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import okhttp3.internal.cache.DiskLruCache;
import okhttp3.internal.io.FileSystem;
import okio.BufferedSink;
import okio.Okio;

/**
 * The Java side of the disk benchmark: the loops of src/bin/disk/subjects.rs on OkHttp's
 * DiskLruCache. Reads one tab-separated command a line, and prints the nanoseconds it took.
 */
public final class DiskBench {
  /** As in subjects.rs. */
  private static final long STRIDE = 7919;

  private DiskBench() {}

  public static void main(String[] args) throws Exception {
    BufferedReader in = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    for (String line = in.readLine(); line != null; line = in.readLine()) {
      String[] fields = line.split("\t");
      int[] n = Arrays.stream(fields).skip(2).mapToInt(Integer::parseInt).toArray();
      System.out.println(run(fields[0], new File(fields[1]), n));
    }
  }

  private static long run(String command, File dir, int[] n) throws Exception {
    long start = System.nanoTime();
    try (DiskLruCache cache = DiskLruCache.create(FileSystem.SYSTEM, dir, 1, 1, Long.MAX_VALUE)) {
      cache.initialize();
      long opening = System.nanoTime() - start;
      switch (command) {
        case "open":
          // The values total one byte. OkHttp opens a journal that it rejects as an empty cache.
          check(cache.size() == 1);
          return opening;
        case "write":
          return write(cache, keys(n[0]), new byte[n[1]]);
        case "read":
          return read(cache, keys(n[0]), n[1], n[2], n[3]);
        default:
          throw new IllegalArgumentException("unknown command: " + command);
      }
    }
  }

  private static String[] keys(int count) {
    String[] keys = new String[count];
    Arrays.setAll(keys, number -> String.format("%032x", number));
    return keys;
  }

  private static long write(DiskLruCache cache, String[] keys, byte[] value) throws IOException {
    long start = System.nanoTime();
    for (int number = 0; number < keys.length; number++) {
      value[0] = (byte) number;
      value[1] = (byte) (number >> 8);
      DiskLruCache.Editor editor = cache.edit(keys[number]);
      try (BufferedSink sink = Okio.buffer(editor.newSink(0))) {
        sink.write(value);
      }
      editor.commit();
    }
    return System.nanoTime() - start;
  }

  private static long read(DiskLruCache cache, String[] keys, int length, int reads, int threads)
      throws Exception {
    List<Callable<Void>> readers = new ArrayList<>();
    for (int thread = 0; thread < threads; thread++) {
      long first = thread * keys.length / threads;
      readers.add(() -> readKeys(cache, keys, first, reads / threads, new byte[length]));
    }
    ExecutorService pool = Executors.newFixedThreadPool(threads);
    try {
      long start = System.nanoTime();
      for (Future<Void> reader : pool.invokeAll(readers)) {
        reader.get();
      }
      return System.nanoTime() - start;
    } finally {
      pool.shutdown();
    }
  }

  private static Void readKeys(DiskLruCache cache, String[] keys, long first, int reads, byte[] value)
      throws IOException {
    for (int read = 0; read < reads; read++) {
      int number = (int) ((first + read * STRIDE) % keys.length);
      try (DiskLruCache.Snapshot snapshot = cache.get(keys[number])) {
        Okio.buffer(snapshot.getSource(0)).readFully(value);
      }
      check(value[0] == (byte) number && value[1] == (byte) (number >> 8));
    }
    return null;
  }

  private static void check(boolean condition) {
    if (!condition) {
      throw new IllegalStateException("the cache does not hold what was written");
    }
  }
}
