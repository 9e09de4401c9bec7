// read_object ENDPOINT s3://BUCKET/KEY: prints the object's SHA-256.
package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	ctx := context.Background()
	client := s3.NewFromConfig(must(config.LoadDefaultConfig(ctx)), func(o *s3.Options) {
		o.EndpointResolver = s3.EndpointResolverFromURL(os.Args[1])
		o.UsePathStyle = true
	})
	bucket, key, _ := strings.Cut(strings.TrimPrefix(os.Args[2], "s3://"), "/")
	object := must(client.GetObject(ctx, &s3.GetObjectInput{Bucket: &bucket, Key: &key}))
	hash := sha256.New()
	must(io.Copy(hash, object.Body))
	fmt.Printf("%x\n", hash.Sum(nil))
}
