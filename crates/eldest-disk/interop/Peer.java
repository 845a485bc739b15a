import java.io.BufferedReader;
import java.io.File;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.Iterator;
import java.util.Map;
import java.util.StringJoiner;
import okhttp3.internal.cache.DiskLruCache;
import okhttp3.internal.io.FileSystem;
import okio.BufferedSink;
import okio.ByteString;
import okio.Okio;

/**
 * OkHttp's DiskLruCache, driven by one command a line with one reply a line. The commands are those
 * of `Side` in tests/disk/interop.rs. Fields are separated by tabs, and values are in hex.
 */
public final class Peer {
  private static final int APP_VERSION = 100;
  private static final int VALUE_COUNT = 2;

  private final Map<String, DiskLruCache.Editor> editors = new HashMap<>();
  private DiskLruCache cache;

  private Peer() {}

  public static void main(String[] args) throws IOException {
    Peer peer = new Peer();
    BufferedReader in = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    for (String line = in.readLine(); line != null; line = in.readLine()) {
      System.out.println(peer.run(line.split("\t", -1)));
    }
  }

  private Object run(String[] command) throws IOException {
    switch (command[0]) {
      case "open":
        File directory = new File(command[1]);
        long maxSize = Long.parseLong(command[2]);
        cache = DiskLruCache.create(FileSystem.SYSTEM, directory, APP_VERSION, VALUE_COUNT, maxSize);
        cache.initialize();
        return "ok";
      case "edit":
        DiskLruCache.Editor editor = cache.edit(command[1]);
        if (editor != null) {
          editors.put(command[1], editor);
        }
        return editor != null;
      case "set":
        int index = Integer.parseInt(command[2]);
        try (BufferedSink sink = Okio.buffer(editors.get(command[1]).newSink(index))) {
          sink.write(ByteString.decodeHex(command[3]));
        }
        return "ok";
      case "commit":
        editors.remove(command[1]).commit();
        // OkHttp trims on another thread; this makes it happen now.
        cache.flush();
        return "ok";
      case "abort":
        editors.remove(command[1]).abort();
        return "ok";
      case "get":
        DiskLruCache.Snapshot snapshot = cache.get(command[1]);
        return snapshot == null ? "miss" : describe(snapshot);
      case "remove":
        return cache.remove(command[1]);
      case "list":
        StringJoiner entries = new StringJoiner(" ");
        entries.add(Long.toString(cache.size()));
        for (Iterator<DiskLruCache.Snapshot> all = cache.snapshots(); all.hasNext(); ) {
          entries.add(describe(all.next()));
        }
        return entries;
      case "freeze":
        freeze(new File(command[1]));
        return "ok";
      case "close":
        editors.clear();
        cache.close();
        return "ok";
      default:
        throw new IllegalArgumentException("unknown command: " + command[0]);
    }
  }

  /** Copies the directory as a kill would leave it, with OkHttp's own thread held still. */
  private void freeze(File target) throws IOException {
    synchronized (cache) {
      cache.flush();
      for (File file : cache.getDirectory().listFiles()) {
        java.nio.file.Files.copy(file.toPath(), new File(target, file.getName()).toPath());
      }
    }
  }

  private static String describe(DiskLruCache.Snapshot snapshot) throws IOException {
    try (snapshot) {
      StringJoiner fields = new StringJoiner(":").add(snapshot.key());
      for (int index = 0; index < VALUE_COUNT; index++) {
        fields.add(Long.toString(snapshot.getLength(index)));
        fields.add(Okio.buffer(snapshot.getSource(index)).readByteString().hex());
      }
      return fields.toString();
    }
  }
}
