import com.amazonaws.client.builder.AwsClientBuilder.EndpointConfiguration;
import com.amazonaws.services.s3.AmazonS3ClientBuilder;
import java.io.InputStream;
import java.net.URI;
import java.security.MessageDigest;
import java.util.HexFormat;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.Path;

/** ReadObject sdk|s3a ENDPOINT s3://BUCKET/KEY: prints the object's SHA-256. */
public class ReadObject {
  static InputStream withSdk(String endpoint, URI url) {
    return AmazonS3ClientBuilder.standard()
        .withEndpointConfiguration(new EndpointConfiguration(endpoint, "us-east-1"))
        .withPathStyleAccessEnabled(true)
        .build()
        .getObject(url.getHost(), url.getPath().substring(1))
        .getObjectContent();
  }

  static InputStream withS3a(String endpoint, URI url) throws Exception {
    var settings = new Configuration();
    settings.set("fs.s3a.endpoint", endpoint);
    settings.set("fs.s3a.endpoint.region", "us-east-1");
    settings.set("fs.s3a.path.style.access", "true");
    var path = new Path("s3a", url.getHost(), url.getPath());
    return path.getFileSystem(settings).open(path);
  }

  public static void main(String[] args) throws Exception {
    // Hadoop logs to standard output, which must hold only the result.
    var out = System.out;
    System.setOut(System.err);
    var url = URI.create(args[2]);
    try (var in = args[0].equals("sdk") ? withSdk(args[1], url) : withS3a(args[1], url)) {
      out.println(HexFormat.of().formatHex(MessageDigest.getInstance("SHA-256").digest(in.readAllBytes())));
    }
  }
}
