# Apart from the job, so that deleting the job keeps the store.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dfbm-data
spec:
  accessModes: [ReadWriteMany] # add the storageClassName of a shared file system
  resources:
    requests:
      storage: 1Ti
