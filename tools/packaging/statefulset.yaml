# Three nodes, from the image of the Dockerfile beside this. First make their credentials:
#   keel certs certs --peers 1=keel-1.keel:7400,2=keel-2.keel:7400,3=keel-3.keel:7400 \
#     --hosts keel,keel.default.svc,keel.default.svc.cluster.local,localhost,127.0.0.1
#   kubectl create secret generic keel-tls --from-file=certs/ca.crt --from-file=certs/access.conf \
#     $(for n in 1 2 3; do echo --from-file=$n.crt=certs/node-$n/tls.crt \
#                               --from-file=$n.key=certs/node-$n/tls.key; done)
# Add --from-file=certs/revoked once that file exists.
# Needs Kubernetes 1.28, for ordinals that start at 1 and for the pod-index label.
apiVersion: v1
kind: Service
metadata:
  name: keel
spec:
  clusterIP: None
  # A node is ready only once it has found its peers by these names.
  publishNotReadyAddresses: true
  selector: {app: keel}
  ports:
    - {name: keel, port: 7400}
    - {name: https, port: 7480}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: keel
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: keel}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: keel
spec:
  serviceName: keel
  replicas: 3
  ordinals: {start: 1}
  # Founding needs all three at once.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: keel}
  template:
    metadata:
      labels: {app: keel}
    spec:
      # Kubernetes would otherwise set KEEL_PORT and its like, after the service.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 740, fsGroup: 740, fsGroupChangePolicy: OnRootMismatch}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: keel}
      containers:
        - name: keel
          image: keel
          imagePullPolicy: IfNotPresent
          # Links, so that a changed secret is there for the next SIGHUP.
          command:
            - sh
            - -ec
            - |
              ln -sf /secret/ca.crt /secret/access.conf /secret/revoked /tls/
              ln -sf "/secret/$KEEL_ID.crt" /tls/tls.crt
              ln -sf "/secret/$KEEL_ID.key" /tls/tls.key
              exec keel serve
          env:
            - name: KEEL_ID
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
            - {name: KEEL_PEERS, value: "1=keel-1.keel:7400,2=keel-2.keel:7400,3=keel-3.keel:7400"}
            - {name: KEEL_LISTEN, value: "0.0.0.0:7400"}
            - {name: KEEL_HTTP, value: "0.0.0.0:7480"}
            - {name: KEEL_TLS, value: /tls}
            - {name: KEEL_LOG_FORMAT, value: json}
          startupProbe:
            httpGet: {path: /healthz, port: 7480, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: 7480, scheme: HTTPS}
          readinessProbe:
            httpGet: {path: /readyz, port: 7480, scheme: HTTPS}
            periodSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/keel}
            - {name: secret, mountPath: /secret}
            - {name: tls, mountPath: /tls}
      volumes:
        - name: secret
          secret: {secretName: keel-tls, defaultMode: 0440}
        - name: tls
          emptyDir: {medium: Memory}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
