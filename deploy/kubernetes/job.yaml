# One run of `dfbm sample`, for the dask operator. Set the image, the arguments and the replicas.
#
# The policy comes first, so that the scheduler is never open. The operator labels every pod of
# the job with the job's name. To scale down, it asks the scheduler over HTTP to retire workers.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dfbm
spec:
  podSelector: &members
    matchLabels:
      dask.org/cluster-name: dfbm
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *members
    - from: # one entry, so a pod must match both selectors
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator # where the operator is installed
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
      ports:
        - {port: 8787, protocol: TCP}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dfbm
spec:
  job:
    spec:
      # A restarted runner resumes the store. The operator frees the workers only when this pod
      # ends, so the deadline bounds what a command that always fails can cost.
      restartPolicy: OnFailure
      activeDeadlineSeconds: 86400
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch # or each start walks the whole store
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - name: data
          persistentVolumeClaim: {claimName: dfbm-data}
        - &tmp
          name: tmp
          emptyDir: {}
      containers:
        - name: runner
          image: &image registry.example.com/dfbm:0.3.0
          command: [dfbm, sample]
          args: # never --overwrite: each restart would begin again
            - /data/paths.zarr
            - --hurst=0.3
            - --samples=1e8
            - --seed=1
            - --scheduler=$(DASK_SCHEDULER_ADDRESS) # the operator sets it
          env: &patience # the operator starts all the pods at once
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 120s}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
            - &tmp-mount {name: tmp, mountPath: /tmp}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              command: [dask, worker]
              args:
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME) # the operator deletes a retired worker by this name
                - --nthreads=4
                - --memory-limit=4GiB
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              env: *patience
              resources:
                requests: {cpu: "4", memory: 4Gi}
                limits: {cpu: "4", memory: 4Gi}
              securityContext: *confined
              volumeMounts: *mounts
      scheduler:
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: *user
          volumes: [*tmp]
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              args: [--port=8786, --no-dashboard, "--dashboard-address=:8787"]
              env: # the operator's calls, and no other page
                - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
                  value: "['distributed.http.scheduler.api']"
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: 8786}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {cpu: "1", memory: 2Gi}
              securityContext: *confined
              volumeMounts: [*tmp-mount]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dfbm
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: 8786, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: 8787, protocol: TCP}
