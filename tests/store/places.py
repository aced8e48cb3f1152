"""A folder and a bucket, seen from outside, with the same few operations."""

from pathlib import Path


class LocalPlace:
    def __init__(self, folder):
        self.folder = Path(folder)

    def url(self, name):
        return str(self.folder / name)

    def objects(self, name=""):
        top = self.folder / name
        return {str(p.relative_to(top)): p.read_bytes() for p in top.rglob("*") if p.is_file()}

    def put(self, key, content):
        (self.folder / key).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / key).write_bytes(content)

    def delete(self, key):
        (self.folder / key).unlink()


class BucketPlace:
    def __init__(self, client, bucket):
        self.client, self.bucket = client, bucket

    def url(self, name):
        return f"s3://{self.bucket}/{name}"

    def objects(self, name=""):
        prefix = f"{name}/" if name else ""
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=self.bucket, Prefix=prefix
        )
        keys = [found["Key"] for page in pages for found in page.get("Contents", ())]
        get = self.client.get_object
        return {k[len(prefix) :]: get(Bucket=self.bucket, Key=k)["Body"].read() for k in keys}

    def put(self, key, content):
        self.client.put_object(Bucket=self.bucket, Key=key, Body=content)

    def delete(self, key):
        self.client.delete_object(Bucket=self.bucket, Key=key)
